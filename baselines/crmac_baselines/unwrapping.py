"""Finding the problem behind whatever a caller passes: a scenario, or an env in any wrappers."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from crmac_baselines.support.holdings import library_name
from crmac_baselines.support.pickling import has_workers, worker_copies
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import as_scenario
from crmac_gym.support.inputs import brief

ProblemLike: TypeAlias = Any  # a Scenario, preset name, mapping, path, or a (vector) env


def is_env(problem: ProblemLike) -> bool:
    return not isinstance(problem, Problem | Scenario | Mapping | str | os.PathLike)


def is_single(env: Any) -> bool:
    """By its class: an old Gymnasium's wrappers warn if asked for what a vector env has."""
    return isinstance(env, gym.Env) and not isinstance(env, gym.vector.VectorEnv)


def layers_of(env: Any) -> list[Any]:
    """The env and all that it wraps in this process, outermost first; of sub-envs, the first."""
    inner = _wrapped_by(env)
    return [env, *(layers_of(inner[0]) if inner else [])]


def stacks_of(env: Any) -> list[list[Any]]:
    """The layers of every sub-env, outermost first. Those in other processes are copies."""
    inner = worker_copies(env) if has_workers(env) else _wrapped_by(env)
    return [[env, *stack] for one in inner for stack in stacks_of(one)] or [[env]]


def problems_in(problem: ProblemLike) -> list[Problem]:
    """The different problems of an env's sub-envs, in order."""
    if not is_env(problem):
        return [problem if isinstance(problem, Problem) else Problem(as_scenario(problem))]
    return list(dict.fromkeys(map(_problem_of, stacks_of(problem))))


def _problem_of(stack: list[Any]) -> Problem:
    found = getattr(stack[-1], "problem", None)
    if not isinstance(found, Problem):
        raise ValueError(
            f"problem = {brief(stack[0])}: give a Scenario, a preset's name or a CRMAC env"
        )
    # Our envs refuse such an assignment, but a library's wrapper takes it without a word.
    for layer in (one for one in stack if library_name(type(one))):
        for name in vars(layer).keys() & Scenario.model_fields:
            if not np.array_equal(vars(layer)[name], getattr(found.scenario, name)):
                raise ValueError(
                    f"{name} was set on the env's {type(layer).__name__}, where it changes "
                    f"nothing: scenarios are frozen, so make a new env with {name}=..."
                )
    return found


def as_problem(problem: ProblemLike) -> Problem:
    first, *others = problems_in(problem)
    if others:
        raise ValueError(
            f"The sub-envs differ in {difference(first, others[0])}, so they are not one problem. "
            "Pass one of them, or its scenario."
        )
    return first


def difference(one: Problem, other: Problem) -> str:
    """The names of the fields and forms in which two problems differ."""
    ours, theirs = (dict(problem.scenario) | problem.forms for problem in (one, other))
    return ", ".join(name for name in ours if ours[name] != theirs[name])


def _wrapped_by(layer: Any) -> list[Any]:
    held = getattr(layer, "__dict__", {})  # not getattr: some wrappers forward unknown names
    inner = held.get("venv", held.get("env", held.get("aec_env")))
    return list(held.get("envs", [])) if inner is None else [inner]
