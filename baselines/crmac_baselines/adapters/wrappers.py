"""What an env's wrappers do to observations and actions, so that scoring can do the same."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.unwrapping import as_problem, layers_of
from crmac_gym import CrmacEnv
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Array

# Library wrappers and containers that leave observations and actions alone.
_TRANSPARENT = frozenset(
    {
        *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Autoreset", "AutoResetWrapper"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
        *("NormalizeReward", "ClipReward", "TransformReward", "DictInfoToList", "SyncVectorEnv"),
        *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DummyVecEnv"),
    }
)
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_PROBE_EPISODES = 3


@dataclass
class Wrapping:
    """The wrappers that matter between a policy and its env."""

    layers: list[Any] = field(default_factory=list)  # Gymnasium wrappers, innermost first
    normalisers: list[Callable[[Array], Array]] = field(default_factory=list)  # on top of those
    hidden: str | None = None  # something else that may matter, and cannot be followed

    @classmethod
    def of(cls, env: Any) -> Wrapping:
        wrapping, (*outer, core) = cls(), layers_of(env)
        if not hasattr(core, "problem") and not _workers_are_bare(core):
            wrapping.hidden = "wrappers in other processes"
        for layer in reversed(outer):
            name = type(layer).__name__
            if name == "TimeLimit" and layer._max_episode_steps < as_problem(env).scenario.horizon:
                raise ValueError(
                    "TimeLimit cuts episodes short; set the scenario's horizon instead."
                )
            if name == "VecNormalize":
                wrapping.normalisers += [layer.normalize_obs] if layer.norm_obs else []
            elif _is_transparent(layer):
                continue
            elif isinstance(layer, gym.Wrapper):
                wrapping.layers.append(layer)
            else:
                wrapping.hidden = f"the vector wrapper {name}"
        return wrapping

    def filled_from(self, trained: Wrapping) -> Wrapping:
        """With the wrappers of a model's training env wherever these name none of their own."""
        source = self if self.layers or self.hidden else trained
        return Wrapping(source.layers, self.normalisers or trained.normalisers, source.hidden)

    def check_visible(self) -> None:
        if self.hidden:
            raise _unsupported(self.hidden)

    def rebuilt(self, problem: Problem) -> gym.Env[Any, Any]:
        """Copies of the wrappers around a new env, so that the caller's own stays untouched."""
        env: gym.Env[Any, Any] = CrmacEnv(problem.scenario, **problem.forms)
        for layer in self.layers:
            try:
                env = copy.deepcopy(layer, {id(layer.env): env})
            except TypeError as error:
                raise _unsupported(f"{type(layer).__name__}, which cannot be copied") from error
        return env

    def history_dependence(self, problem: Problem) -> str | None:
        """The wrapper, if any, that is not a fixed function of one observation or action."""
        for depth, layer in enumerate(self.layers, start=1):
            if not _is_fixed_function(Wrapping(self.layers[:depth]).rebuilt(problem)):
                return type(layer).__name__
        return None

    def observe(self, observations: Array) -> Array:
        for layer in self.layers:
            if isinstance(layer, gym.ObservationWrapper):
                observations = np.array([layer.observation(row) for row in observations])
        return self.normalise(observations)

    def normalise(self, observations: Array) -> Array:
        for normaliser in self.normalisers:
            observations = normaliser(observations)
        return observations

    def unwrap_actions(self, actions: Any) -> Any:
        for layer in reversed(self.layers):
            if isinstance(layer, gym.ActionWrapper):
                actions = np.array([layer.action(row) for row in actions])
        return actions


def _unsupported(what: str) -> ValueError:
    return ValueError(
        f"Cannot score a policy through {what}: what it does to observations and actions is "
        "unknown. Pass one env from gym.make, in the equivalent Gymnasium wrappers."
    )


def _workers_are_bare(vector_env: Any) -> bool:
    spec = vector_env.get_attr("spec")[0]
    return spec is not None and all(one.name in _TRANSPARENT for one in spec.additional_wrappers)


def _steps_like(layer: Any, *bases: type[gym.Wrapper[Any, Any, Any, Any]]) -> bool:
    kind = type(layer)
    return any(kind.step is base.step and kind.reset is base.reset for base in bases)


def _is_transparent(layer: Any) -> bool:
    kind = type(layer)
    known = kind.__name__ in _TRANSPARENT and kind.__module__.startswith(_LIBRARIES)
    return known or _steps_like(layer, gym.Wrapper, gym.RewardWrapper)


def _is_fixed_function(wrapper: Any) -> bool:
    """Play a few episodes, then see whether the wrapper repeats its answers out of turn."""
    if not _steps_like(wrapper, gym.ObservationWrapper, gym.ActionWrapper):
        return False
    on_actions = isinstance(wrapper, gym.ActionWrapper)
    transform = wrapper.action if on_actions else wrapper.observation
    outer_actions, inner, seen = copy.deepcopy(wrapper.action_space), wrapper.env, []
    outer_actions.seed(0)
    for seed in range(_PROBE_EPISODES):
        observation, ended = inner.reset(seed=seed)[0], False
        while not ended:
            action = outer_actions.sample()
            given = action if on_actions else observation
            seen.append((given, copy.deepcopy(transform(copy.deepcopy(given)))))
            observation, _, ended, _, _ = inner.step(seen[-1][1] if on_actions else action)
    return all(
        not isinstance(answer, dict | tuple) and np.array_equal(transform(given), answer)
        for given, answer in reversed(seen)
    )
