"""The shapes of other libraries' objects, as far as this package relies on them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import gymnasium as gym

from crmac_gym.support.arrays import Array

Space: TypeAlias = gym.Space[Any]
# A batch in a wrapper's own space: usually an array, but a dict or tuple of them for a nested one.
Batched: TypeAlias = Any


class EnvLayer(Protocol):
    """An env or a wrapper, single or vector, of Gymnasium or Stable-Baselines3."""

    @property
    def observation_space(self) -> Space: ...

    @property
    def action_space(self) -> Space: ...


class Normaliser(EnvLayer, Protocol):
    """Stable-Baselines3's `VecNormalize`."""

    norm_obs: bool
    norm_reward: bool
    training: bool

    def normalize_obs(self, observations: Array) -> Array: ...


class MaskingLayer(EnvLayer, Protocol):
    """A layer that says which actions are allowed, as sb3-contrib's `ActionMasker` does."""

    def action_masks(self) -> Array: ...


class TeamEnv(Protocol):
    """What PettingZoo's parallel and turn-by-turn envs have in common."""

    possible_agents: Sequence[str]
    agents: Sequence[str]

    def observation_space(self, agent: str) -> Space: ...

    def action_space(self, agent: str) -> Space: ...


class ParallelTeamEnv(TeamEnv, Protocol):
    def reset(self, seed: int | None, options: object) -> Sequence[Mapping[str, object]]: ...

    def step(self, actions: Mapping[str, object]) -> Iterable[Mapping[str, object]]: ...


class TurnByTurnTeamEnv(TeamEnv, Protocol):
    agent_selection: str

    def reset(self, seed: int | None, options: object) -> None: ...

    def step(self, action: object) -> None: ...

    def last(self) -> tuple[Array, float, bool, bool, object]: ...


@runtime_checkable
class TrainedModel(Protocol):
    """A Stable-Baselines3 algorithm, which keeps the env that it was trained in."""

    def get_env(self) -> EnvLayer | None: ...

    def get_vec_normalize_env(self) -> Normaliser | None: ...

    def save(self, path: object) -> None: ...
