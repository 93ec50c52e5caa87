"""The constants of a problem: fields, checks, presets and files."""

from crmac_gym.scenario.scenario import (
    FIELD_DESCRIPTIONS,
    Scenario,
    ScenarioLike,
    as_scenario,
    as_stored,
    differing_fields,
    without_labels,
)
from crmac_gym.support.inputs import ScenarioWarning

__all__ = [
    "FIELD_DESCRIPTIONS",
    "Scenario",
    "ScenarioLike",
    "ScenarioWarning",
    "as_scenario",
    "as_stored",
    "differing_fields",
    "without_labels",
]
