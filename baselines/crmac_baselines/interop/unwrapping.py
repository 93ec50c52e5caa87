"""Lists the layers of an env from any library, and finds the `Problem` in the innermost."""

import gymnasium as gym
import numpy as np

from crmac_baselines.interop.objects.graph import library_name
from crmac_baselines.interop.objects.pickling import has_workers, worker_copies
from crmac_baselines.interop.protocols import (
    EnvLayer,
)
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.support.inputs import brief


def is_single(env: EnvLayer) -> bool:
    """By its class: an old Gymnasium's wrappers warn if asked for what a vector env has."""
    return isinstance(env, gym.Env) and not isinstance(env, gym.vector.VectorEnv)


def layers_of(env: EnvLayer) -> list[EnvLayer]:
    """The env and all that it wraps in this process, outermost first; of sub-envs, the first."""
    inner = _wrapped_by(env)
    return [env, *(layers_of(inner[0]) if inner else [])]


def stacks_of(env: EnvLayer) -> list[list[EnvLayer]]:
    """The layers of every sub-env, outermost first. Those in other processes are copies."""
    inner = worker_copies(env) if has_workers(env) else _wrapped_by(env)
    return [[env, *stack] for one in inner for stack in stacks_of(one)] or [[env]]


def problems_in(env: EnvLayer) -> list[Problem]:
    """The different problems of an env's sub-envs, in order."""
    return list(dict.fromkeys(map(_problem_of, stacks_of(env))))


def _problem_of(stack: list[EnvLayer]) -> Problem:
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


def problem_in(env: EnvLayer) -> Problem:
    """The one problem that all of an env's sub-envs share."""
    first, *others = problems_in(env)
    if others:
        raise ValueError(
            f"The sub-envs differ in {difference(first, others[0])}, so they are not one problem. "
            "Pass one of them, or its scenario."
        )
    return first


def difference(one: Problem, other: Problem) -> str:
    """The names of the fields and spaces in which two problems differ."""
    ours, theirs = (dict(problem.scenario) | problem.forms for problem in (one, other))
    return ", ".join(name for name in ours if ours[name] != theirs[name])


def _wrapped_by(layer: EnvLayer) -> list[EnvLayer]:
    # Some wrappers forward unknown names, so only a layer's own attributes count.
    attributes = getattr(layer, "__dict__", {})
    inner = attributes.get("venv", attributes.get("env", attributes.get("aec_env")))
    return list(attributes.get("envs", [])) if inner is None else [inner]
