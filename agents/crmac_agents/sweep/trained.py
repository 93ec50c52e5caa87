"""What a user's training function returned: saving it, and finding the env to score it in."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from crmac_agents.learners import can_train
from crmac_agents.learners.base import MODEL_FILE
from crmac_baselines.adapters.layers import Role, role_of
from crmac_baselines.support.storage import atomic_write
from crmac_baselines.unwrapping import difference, layers_of, problems_in, stacks_of
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.envs.problem import Problem

_WATCHING = Role.NEUTRAL, Role.REWARDS
_FILLED_IN = Role.OBSERVATION, Role.ACTION, Role.NORMALISER  # by `evaluate`, from a model's env
_ADVICE = "Return (policy, env), with the task's env in the wrappers that the policy needs."
_UNSURE = (
    "A model was trained behind {}, and what the function returned was scored on the plain env. "
    "If it needs those wrappers, return the model that learned, or (policy, env)."
)


class Trained(NamedTuple):
    policy: Any
    env: Any = None  # if the function gave one
    note: str | None = None

    def save(self, folder: Path) -> None:
        """As far as it can be. What cannot be saved is scored all the same."""
        members = list(self.policy.values()) if isinstance(self.policy, Mapping) else [self.policy]
        model = members[0] if len(set(map(id, members))) == 1 else None
        if model is not None and _is_model(model):
            with contextlib.suppress(Exception), atomic_write(folder / MODEL_FILE) as file:
                model.save(file)
        else:
            _dump(self.policy, folder / "policy.pkl")
        with contextlib.suppress(Exception):
            for layer in layers_of(members[0].get_env() if self.env is None else self.env):
                if role_of(layer) is Role.NORMALISER:
                    _dump(layer, folder / "vecnormalize.pkl")

    def env_to_score(self, scenario: Scenario) -> Any:
        """None if the plain task will do. A model is scored behind the wrappers that it knows."""
        if self.env is not None:
            if fault := _unlike_task(self.env, scenario):
                raise ValueError(f"The env that the function returned {fault}.")
            return self.env
        env = self.policy.get_env() if _is_model(self.policy) else None
        if env is None or not _wrappers(env, *_WATCHING):
            return None
        if not (fault := _unlike_task(env, scenario)):
            return env
        if (rebuilt := _around_the_task(env, scenario)) is not None:
            return rebuilt
        if needed := _wrappers(env, *_WATCHING, *_FILLED_IN):
            raise ValueError(
                f"The model was trained behind {needed}, in an env that {fault}. {_ADVICE}"
            )
        return None


def understood(returned: Any, models: list[Any]) -> Trained:
    """A model's bare `policy` or `predict` stands for the model, which knows its wrappers."""
    policy, env = returned if type(returned) is tuple and len(returned) == 2 else (returned, None)
    owner = policy.__self__ if getattr(policy, "__name__", None) == "predict" else policy
    policy = next((model for model in models if owner is model or owner is model.policy), policy)
    if env is not None or (_is_model(policy) and _wrappers(policy.get_env(), *_WATCHING)):
        return Trained(policy, env)
    if any(policy is model for model in models):  # it learned on the plain env, whatever others did
        return Trained(policy)
    wrapped = [names for model in models if (names := _wrappers(model.get_env(), *_WATCHING))]
    return Trained(policy, note=_UNSURE.format(wrapped[-1]) if wrapped else None)


@contextlib.contextmanager
def models_made() -> Iterator[list[Any]]:
    """The Stable-Baselines3 models that are made meanwhile. A bare policy has no way to its own."""
    models: list[Any] = []
    if not can_train():
        yield models
        return
    from unittest import mock

    from stable_baselines3.common.base_class import BaseAlgorithm

    set_up = BaseAlgorithm._setup_learn

    def noted(model: Any, *arguments: Any, **keywords: Any) -> Any:
        models[:] = [*(other for other in models[-3:] if other is not model), model]
        return set_up(model, *arguments, **keywords)

    with mock.patch.object(BaseAlgorithm, "_setup_learn", noted):
        yield models


def _is_model(policy: Any) -> bool:
    return hasattr(policy, "get_vec_normalize_env")


def _dump(thing: Any, path: Path) -> None:
    with contextlib.suppress(Exception), atomic_write(path) as file:
        cloudpickle.dump(thing, file)


def _layers(env: Any) -> list[Any]:
    try:
        return stacks_of(env)[0]
    except Exception:  # its workers are gone, and what they held
        return layers_of(env)


def _wrappers(env: Any, *but: Role) -> str:
    """The names of the layers around the innermost, but for those in these roles."""
    wrappers = (x for x in _layers(env)[:-1] if role_of(x) not in but and not _holds_envs(x))
    return ", ".join(type(layer).__name__ for layer in wrappers)


def _holds_envs(layer: Any) -> bool:
    return bool({"envs", "remotes"} & vars(layer).keys())


def _unlike_task(env: Any, scenario: Scenario) -> str | None:
    """Its price and its forms may be the agent's own."""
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


def _around_the_task(env: Any, scenario: Scenario) -> Any:
    """A model's vector wrappers around new envs, if its sub-envs showed plain observations."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper

    layers = _layers(env)
    outer = [layer for layer in layers if isinstance(layer, VecEnvWrapper)]
    holder, plain = layers[len(outer)], CrmacEnv(scenario)
    spaces = ((x.observation_space, x.action_space) for x in (holder, plain))
    if next(spaces) != next(spaces) or _wrappers(holder, *_WATCHING):
        return None
    rebuilt: Any = DummyVecEnv([lambda: CrmacEnv(scenario)] * holder.num_envs)
    for layer in outer[::-1]:
        inner, rebuilt = rebuilt, object.__new__(type(layer))
        vars(rebuilt).update(copy.copy(vars(layer)), venv=inner)
    return rebuilt
