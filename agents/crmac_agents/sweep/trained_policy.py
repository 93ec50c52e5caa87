"""Saves what a user's training function returned, and finds the env to score it in."""

import copy
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeGuard, cast

import cloudpickle
import numpy as np

from crmac_agents.learners.base import MODEL_FILE
from crmac_baselines.interop.protocols import (
    EnvLayer,
    TrainedModel,
)
from crmac_baselines.interop.unwrapping import difference, layers_of, problems_in, stacks_of
from crmac_baselines.interop.wrapper_roles import Role, has_masks, normalises_observations, role_of
from crmac_baselines.policy import Policy
from crmac_baselines.support.storage import atomic_write
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.envs.problem import Problem

_HARMLESS = Role.NEUTRAL, Role.REWARDS
_FILLED_IN = Role.OBSERVATION, Role.ACTION, Role.NORMALISER  # by `evaluate`, from a model's env
_ADVICE = "Return (policy, env), with the task's env in the wrappers that the policy needs."
_WRAPPERS_LEFT_OUT = (
    "A model was trained behind {}, and what the function returned was scored on the plain env. "
    "If it needs those wrappers, return the model that learned, or (policy, env)."
)


class ReturnedPolicy(NamedTuple):
    policy: object
    env: EnvLayer | None = None  # if the function gave one
    note: str | None = None

    def save(self, folder: Path) -> list[str]:
        """Write the policy and its normalisers' statistics, and list what could not be written."""
        members = list(self.policy.values()) if isinstance(self.policy, Mapping) else [self.policy]
        writers: dict[str, Callable[[IO[bytes]], object]] = {}
        if len(set(map(id, members))) == 1 and _is_model(members[0]):
            writers[MODEL_FILE] = members[0].save
        else:
            writers["policy.pkl"] = partial(cloudpickle.dump, self.policy)
        env = self.env
        if env is None and members and _is_model(members[0]):
            env = members[0].get_env()
        if env is not None:
            writers |= _statistics_writers(env)

        failures = []
        for name, write in writers.items():
            try:
                with atomic_write(folder / name) as file:
                    write(file)
            except Exception as error:  # pickling may raise anything, and the score is still wanted
                failures.append(f"{name} could not be saved: {error}.")
        return failures

    def note_on_spaces(self, observed: Collection[str]) -> str | None:
        """For a policy that was trained on these encodings, and may be scored on another."""
        knows_its_own = _is_model(self.policy) or isinstance(self.policy, Policy)
        if self.env is not None or knows_its_own or not observed or "box" in observed:
            return None
        return (
            f"It was trained on {' and '.join(sorted(observed))} observations, and scored on the "
            "task's box. If it needs the former, return (policy, env)."
        )

    def env_to_score(self, scenario: Scenario) -> EnvLayer | None:
        """None if the plain task will do. A model is scored behind the wrappers that it knows."""
        if self.env is not None:
            if fault := _difference_from_task(self.env, scenario):
                raise ValueError(f"The env that the function returned {fault}.")
            return self.env
        env = self.policy.get_env() if _is_model(self.policy) else None
        if env is None or not _wrappers(env, *_HARMLESS):
            return None
        if not (fault := _difference_from_task(env, scenario)):
            return env
        if (rebuilt := _around_the_task(env, scenario)) is not None:
            return rebuilt
        if needed := _wrappers(env, *_HARMLESS, *_FILLED_IN):
            raise ValueError(
                f"The model was trained behind {needed}, in an env that {fault}. {_ADVICE}"
            )
        return None


def read_returned(returned: Any, models: list[Any]) -> ReturnedPolicy:
    """A model's bare `policy` or `predict` stands for the model, which knows its wrappers."""
    policy, env = returned if type(returned) is tuple and len(returned) == 2 else (returned, None)
    owner = policy.__self__ if getattr(policy, "__name__", None) == "predict" else policy
    policy = next((model for model in models if owner is model or owner is model.policy), policy)
    if env is not None or (_is_model(policy) and _wrappers(policy.get_env(), *_HARMLESS)):
        return ReturnedPolicy(policy, env)
    if any(policy is model for model in models):  # it learned on the plain env, whatever others did
        return ReturnedPolicy(policy)
    wrapped = [names for model in models if (names := _wrappers(model.get_env(), *_HARMLESS))]
    return ReturnedPolicy(policy, note=_WRAPPERS_LEFT_OUT.format(wrapped[-1]) if wrapped else None)


def _is_model(policy: object) -> TypeGuard[TrainedModel]:
    return hasattr(policy, "get_vec_normalize_env")


def _statistics_writers(env: EnvLayer) -> dict[str, Callable[[IO[bytes]], object]]:
    """By file name, what writes the statistics of each kind of normaliser in the env."""
    writers: dict[str, Callable[[IO[bytes]], object]] = {}
    layers = {id(layer): layer for stack in _stacks(env) for layer in stack}.values()
    running = []
    for layer in layers:
        if role_of(layer) is Role.NORMALISER:
            writers["vecnormalize.pkl"] = partial(cloudpickle.dump, layer)
        elif normalises_observations(layer):
            running.append(layer)
    if running:
        writers["normalize_observation.npz"] = partial(_write_running_statistics, running)
    return writers


def _write_running_statistics(layers: list[Any], file: IO[bytes]) -> None:
    """Each array has one entry for each `NormalizeObservation`, in the order of the sub-envs."""
    np.savez(
        file,
        mean=[layer.obs_rms.mean for layer in layers],
        var=[layer.obs_rms.var for layer in layers],
        count=[layer.obs_rms.count for layer in layers],
        epsilon=[layer.epsilon for layer in layers],
    )


def _stacks(env: EnvLayer) -> list[list[EnvLayer]]:
    try:
        return stacks_of(env)
    except Exception:  # its workers are gone, and what they held
        return [layers_of(env)]


def _wrappers(env: EnvLayer | None, *harmless: Role) -> str:
    """The names of the wrappers that are not in these roles, and of any layer with action masks."""
    if env is None:
        return ""
    *wrappers, innermost = _stacks(env)[0]
    mattering = [
        layer
        for layer in wrappers
        if has_masks(layer) or not (role_of(layer) in harmless or _holds_envs(layer))
    ]
    if has_masks(innermost):
        mattering.append(innermost)
    return ", ".join(type(layer).__name__ for layer in mattering)


def _holds_envs(layer: EnvLayer) -> bool:
    return bool({"envs", "remotes"} & vars(layer).keys())


def _difference_from_task(env: EnvLayer, scenario: Scenario) -> str | None:
    """Its price and its spaces may be the agent's own."""
    try:
        problems, cores = problems_in(env), [stack[-1] for stack in stacks_of(env)]
    except Exception as error:
        return f"cannot be read ({error})"
    if own := [type(core).__name__ for core in cores if role_of(core) is not Role.NEUTRAL]:
        return f"is a {own[0]}, whose dynamics may not be the task's"
    for problem in problems:
        priced = scenario.model_copy(update={"price": problem.scenario.price})
        task = Problem(priced, problem.actions, problem.observations, problem.rewards)
        if problem != task:
            return f"differs from the task in {difference(problem, task)}"
    return None


def _around_the_task(env: EnvLayer, scenario: Scenario) -> EnvLayer | None:
    """A model's vector wrappers around new envs, if its sub-envs showed plain observations."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

    layers = _stacks(env)[0]
    outer = [layer for layer in layers if isinstance(layer, VecEnvWrapper)]
    holder, plain = layers[len(outer)], CrmacEnv(scenario)
    spaces = ((x.observation_space, x.action_space) for x in (holder, plain))
    if next(spaces) != next(spaces) or _wrappers(holder, *_HARMLESS):
        return None
    rebuilt: EnvLayer = DummyVecEnv([lambda: CrmacEnv(scenario)] * cast(VecEnv, holder).num_envs)
    for layer in outer[::-1]:
        inner, rebuilt = rebuilt, object.__new__(type(layer))
        vars(rebuilt).update(copy.copy(vars(layer)), venv=inner)
    return rebuilt
