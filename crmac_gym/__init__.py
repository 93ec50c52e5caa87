"""The environment. Importing this package registers its ids with Gymnasium."""

from crmac_gym.detector import (
    detection,
    false_alarm,
    minimum_sensing_time,
    or_fusion,
    threshold_for_false_alarm,
)
from crmac_gym.env import CrmacEnv
from crmac_gym.episode import Episode
from crmac_gym.history import SlotHistory
from crmac_gym.levels import Levels
from crmac_gym.registration import register_envs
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
forward_moved(
    __name__,
    {
        "support": "arrays inputs settings_file",
        "scenario": "consistency presets",
        "spaces": "actions grids observations states",
        "rendering": "drawing snapshot",
    },
    fields="scenario.field_types",
    viewers="batch_env",
)
