"""The constants of a problem: fields, checks, presets and files."""

from crmac_gym.scenario.scenario import (
    Scenario,
    ScenarioLike,
    ScenarioWarning,
    as_scenario,
    as_stored,
)

__all__ = ["Scenario", "ScenarioLike", "ScenarioWarning", "as_scenario", "as_stored"]
