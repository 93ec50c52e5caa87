"""Steps a single env or either library's vector env as a batch of rows that reset themselves."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from crmac_baselines.interop.protocols import (
    Batched,
    EnvLayer,
)
from crmac_gym.support.arrays import Array, Bools

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class StepResult(NamedTuple):
    """Each has one entry for each sub-env."""

    observations: Batched
    rewards: Array
    ended: Bools  # an episode ended in this step
    starts: Bools  # the observation is an episode's first


class EnvDriver(Protocol):
    def reset(self, seed: int | None) -> Batched: ...

    def step(self, actions: Batched) -> StepResult: ...


def driver_for(env: EnvLayer) -> EnvDriver:
    if isinstance(env, gym.vector.VectorEnv):
        return _GymnasiumVectorDriver(env)
    if isinstance(env, gym.Env):
        return _SingleEnvDriver(env)
    return _Sb3VectorDriver(cast("VecEnv", env))


class _SingleEnvDriver:
    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = env
        self._nested = isinstance(env.action_space, gym.spaces.Dict | gym.spaces.Tuple)

    def reset(self, seed: int | None) -> Batched:
        return self._batched(self._env.reset(seed=seed)[0])

    def step(self, actions: Batched) -> StepResult:
        space = batch_space(self._env.action_space, 1) if self._nested else None
        action = actions[0] if space is None else next(iterate(space, actions))
        observation, reward, terminated, truncated, _ = self._env.step(action)
        ended = np.array([terminated or truncated], dtype=np.bool_)
        observations = self.reset(None) if ended[0] else self._batched(observation)
        return StepResult(observations, np.array([reward]), ended, ended)

    def _batched(self, observation: Batched) -> Batched:
        if not isinstance(observation, dict | tuple):
            return np.array([observation])
        space = self._env.observation_space
        empty: Any = create_empty_array(space, 1)
        return concatenate(space, [observation], empty)


class _Sb3VectorDriver:
    """These envs reset in the step that ends an episode."""

    def __init__(self, env: "VecEnv") -> None:
        self._env = env

    def reset(self, seed: int | None) -> Batched:
        if seed is not None:
            self._env.seed(seed)
        return self._env.reset()

    def step(self, actions: Batched) -> StepResult:
        observations, rewards, ended, _ = self._env.step(np.asarray(actions))
        return StepResult(observations, rewards, ended, ended)


class _GymnasiumVectorDriver:
    """These envs may be in any autoreset mode."""

    def __init__(self, env: "gym.vector.VectorEnv[Any, Any, Any]") -> None:
        self._env = env
        mode = getattr(env.unwrapped, "autoreset_mode", None)
        old_default = "SameStep" if gym.__version__.startswith("0.") else "NextStep"
        self._mode = getattr(mode, "value", mode) or old_default

    def reset(self, seed: int | None) -> Batched:
        self._ended = np.zeros(self._env.num_envs, dtype=np.bool_)
        return self._env.reset(seed=seed)[0]

    def step(self, actions: Batched) -> StepResult:
        observations, rewards, terminated, truncated, _ = self._env.step(actions)
        ended = np.logical_or(terminated, truncated)
        if self._mode == "Disabled" and ended.any():
            observations = self._env.reset(options={"reset_mask": ended.copy()})[0]
        if self._mode != "NextStep":
            return StepResult(observations, rewards, ended, ended)
        starts, self._ended = self._ended, ended & ~self._ended
        return StepResult(observations, np.where(starts, 0, rewards), self._ended, starts)
