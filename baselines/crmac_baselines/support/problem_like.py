"""Defines `ProblemLike`, and turns a scenario, preset name, mapping or path into a `Problem`."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import ScenarioLike, as_scenario

# A Scenario, a preset's name, a mapping, a path, or an env of any library in any wrappers.
ProblemLike: TypeAlias = Any


def is_env(problem: ProblemLike) -> bool:
    return not isinstance(problem, Problem | Scenario | Mapping | str | os.PathLike)


def scenario_problem(given: Problem | ScenarioLike) -> Problem:
    """A scenario with the default spaces. A `Problem` already has its own."""
    return given if isinstance(given, Problem) else Problem(as_scenario(given))
