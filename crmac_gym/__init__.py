"""An energy-harvesting cognitive radio for Gymnasium. Importing this package registers its ids."""

from crmac_gym.envs.history import SlotHistory
from crmac_gym.envs.registration import register_envs
from crmac_gym.envs.single import CrmacEnv
from crmac_gym.levels import Levels
from crmac_gym.model.detector import (
    detection,
    false_alarm,
    minimum_sensing_time,
    or_fusion,
    threshold_for_false_alarm,
)
from crmac_gym.model.episode import Episode
from crmac_gym.old_paths import MOVED_MODULES, MOVED_NAMES
from crmac_gym.scenario import Scenario, ScenarioWarning
from crmac_gym.support.moved import forward_moved

__all__ = [
    "CrmacEnv",
    "Episode",
    "Levels",
    "Scenario",
    "ScenarioWarning",
    "SlotHistory",
    "detection",
    "false_alarm",
    "minimum_sensing_time",
    "or_fusion",
    "threshold_for_false_alarm",
]

register_envs()
forward_moved(__name__, MOVED_MODULES, MOVED_NAMES)
