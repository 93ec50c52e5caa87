"""Finding the problem behind whatever a caller passes: a scenario, or an env in any wrappers."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from crmac_gym import Scenario
from crmac_gym.problem import Problem
from crmac_gym.scenario import as_scenario
from crmac_gym.support.inputs import brief

ProblemLike: TypeAlias = Any  # a Scenario, preset name, mapping, path, or a (vector) env


def is_env(problem: ProblemLike) -> bool:
    return not isinstance(problem, Problem | Scenario | Mapping | str | os.PathLike)


def layers_of(env: Any) -> list[Any]:
    """The env and everything that it wraps, outermost first. Of many sub-envs, the first."""
    layers = [env]
    while True:
        # Not getattr: some wrappers forward unknown names to what they wrap.
        held = getattr(layers[-1], "__dict__", {})
        inner = held.get("venv") or held.get("env") or held.get("envs", [None])[0]
        if inner is None:
            return layers
        layers.append(inner)


def as_problem(problem: ProblemLike) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if not is_env(problem):
        return Problem(as_scenario(problem))
    core = layers_of(problem)[-1]
    found = getattr(core, "problem", None)
    if found is None and hasattr(core, "get_attr"):  # the envs live in other processes
        found = core.get_attr("unwrapped")[0].__dict__.get("problem")
    if not isinstance(found, Problem):
        raise ValueError(
            f"problem = {brief(problem)}: give a Scenario, a preset's name or a CRMAC env"
        )
    return found
