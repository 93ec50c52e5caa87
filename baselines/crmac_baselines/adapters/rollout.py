"""Playing a copy of any env, single or vector, through one interface."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from crmac_baselines.adapters.asking import Asker
from crmac_baselines.adapters.layers import has_masks
from crmac_baselines.support.env_copies import library_name
from crmac_baselines.unwrapping import stacks_of
from crmac_gym import Episode
from crmac_gym.batch import Batch
from crmac_gym.support.arrays import Array, Bools, Floats

TALLIES = ("throughput", "cost", "reward", "slots")


class Rollout:
    """An env as `width` rows, each of which starts anew when its episode ends.

    It takes over `env`, so give it a copy. `observations` is the batch that a policy would be
    shown, and `starts` marks the rows in which that is an episode's first.
    """

    def __init__(self, env: Any) -> None:
        self.env, stacks = env, stacks_of(env)
        for layer in {id(one): one for stack in stacks for one in stack}.values():
            _settle(layer)
        self._maskers = _maskers(stacks)
        self._meters = [_Meter(stack[-1]) for stack in stacks]
        self.width = sum(len(meter.tallies) for meter in self._meters)
        single = isinstance(env, gym.Env) and not isinstance(env, gym.vector.VectorEnv)
        self._rows = (_Single if single else _VecEnv if hasattr(env, "seed") else _Vector)(env)
        if self.width != (1 if single else getattr(env, "num_envs", None)):
            raise ValueError(
                f"Cannot play {type(env).__name__}: it is not a Gymnasium or Stable-Baselines3 "
                "env with one row for each of its sub-envs."
            )

    def reset(self, seed: int) -> None:
        self.observations = self._rows.reset(seed)
        self.starts = np.ones(self.width, dtype=np.bool_)
        self.take_tallies(self.starts)

    def step(self, actions: Any) -> tuple[Floats, Bools]:
        """The rewards as the outermost layer pays them, and the rows whose episode ended."""
        self.observations, rewards, ended, self.starts = self._rows.step(actions)
        return np.asarray(rewards, dtype=np.float64), ended

    def take_tallies(self, rows: Bools) -> Floats:
        """[row, TALLIES]: what the innermost envs have added up since these were last taken."""
        tallies, first = np.concatenate([meter.tallies for meter in self._meters]), 0
        for meter in self._meters:
            meter.tallies[rows[first : first + len(meter.tallies)]] = 0
            first += len(meter.tallies)
        return tallies[rows]

    def inner_observations(self) -> Array:
        """What the innermost envs gave at their last step."""
        return np.concatenate([meter.observations for meter in self._meters])

    def draws(self) -> Floats:
        """The randomness of each row's episode in play."""
        return np.concatenate([meter.draws() for meter in self._meters])

    def deal(self, episodes: Sequence[Episode]) -> None:
        """Make the rows replay these in turns: row r plays episodes r, r + width, and so on."""
        hands = (islice(cycle(episodes), row, None, self.width) for row in range(self.width))
        for meter in self._meters:
            meter.deal(list(islice(hands, len(meter.tallies))))

    def ask(self, asker: Asker) -> Any:
        """The policy's actions for `observations`, within the env's masks if it takes any."""
        masks = None
        if self._maskers and asker.takes_masks:
            masks = np.array([layer.action_masks() for layer in self._maskers])
            masks = masks.reshape(self.width, -1)
        return asker(self.observations, self.starts, masks)


def _maskers(stacks: list[list[Any]]) -> list[Any]:
    """Each sub-env's outermost layer with `action_masks`."""
    found = [next((one for one in stack if has_masks(one)), None) for stack in stacks]
    maskers = {id(layer): layer for layer in found if layer is not None}
    if maskers and None in found:
        raise ValueError("Cannot play the env: only some of its sub-envs have action_masks().")
    return list(maskers.values())


def _batch_in(core: Any) -> Batch | None:
    return next((part for part in vars(core).values() if isinstance(part, Batch)), None)


def _settle(layer: Any) -> None:
    """Freeze `VecNormalize`, let a monitor be reset in mid-episode, and show or film nothing."""
    names = {library_name(kind) for kind in type(layer).__mro__}
    if "VecNormalize" in names:
        layer.training = False
    if "Monitor" in names:
        layer.allow_early_resets, layer.reset_keywords = True, ()
    if names & {"RecordVideo", "VecVideoRecorder"}:
        layer.episode_trigger = layer.step_trigger = layer.record_video_trigger = lambda _: False
    if "HumanRendering" in names:
        layer._render_frame = lambda: None
    if vars(layer).get("render_mode") == "human":
        layer.render_mode = None
        if viewers := vars(layer).get("_viewers"):
            layer._viewers = type(viewers)(_batch_in(layer), None)


class _Meter:
    """Adds up what an innermost env plays, whatever its wrappers then report."""

    def __init__(self, core: Any) -> None:
        self._core, self._batch = core, _batch_in(core)
        metered = self._batch or core
        self._step, metered.step = metered.step, self.step  # type: ignore[method-assign]
        self.tallies = np.zeros((self._batch.size if self._batch else 1, len(TALLIES)))

    def draws(self) -> Floats:
        core = self._core
        return self._batch.draws if self._batch else core.episode.to_draws(core.scenario)[None]

    def deal(self, hands: list[Iterator[Episode]]) -> None:
        """Make each reset replay the next episode of each row's hand."""
        batch, reset = self._batch, self._core.reset
        if batch:
            vars(batch)["redraw"] = lambda rng: batch.draws_to_replay([*map(next, hands)])
        else:
            self._core.reset = lambda *, seed=None, options=None: reset(
                seed=seed, options={"episode": next(hands[0])} | (options or {})
            )

    def step(self, action: Any) -> Any:
        result = self._step(action)
        if self._batch:
            self.observations, reward, info = self._batch.observations(), result, self._batch.info()
        else:
            self.observations, reward, info = np.array([result[0]]), result[1], result[-1]
        for column, part in enumerate((info.get("throughput"), info.get("cost"), reward, 1)):
            self.tallies[:, column] += np.nan if part is None else part
        return result


class _Single:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._actions = gym.vector.utils.batch_space(env.action_space, 1)

    def reset(self, seed: int | None) -> Any:
        return self._batched(self._env.reset(seed=seed)[0])

    def step(self, actions: Any) -> tuple[Any, Any, Bools, Bools]:
        nested = isinstance(self._actions, gym.spaces.Dict | gym.spaces.Tuple)
        action = next(iterate(self._actions, actions)) if nested else actions[0]
        observation, reward, terminated, truncated, _ = self._env.step(action)
        ended = np.array([terminated or truncated], dtype=np.bool_)
        return (
            (self.reset(None) if ended[0] else self._batched(observation)),
            [reward],
            ended,
            ended,
        )

    def _batched(self, observation: Any) -> Any:
        if not isinstance(observation, dict | tuple):
            return np.array([observation])
        space = self._env.observation_space
        empty: Any = create_empty_array(space, 1)
        return concatenate(space, [observation], empty)


class _VecEnv:
    """Stable-Baselines3's, which reset in the step that ends an episode."""

    def __init__(self, env: Any) -> None:
        self._env = env

    def reset(self, seed: int) -> Any:
        self._env.seed(seed)
        return self._env.reset()

    def step(self, actions: Any) -> tuple[Any, Any, Bools, Bools]:
        observations, rewards, ended, _ = self._env.step(np.asarray(actions))
        return observations, rewards, ended, ended


class _Vector:
    """Gymnasium's, in any autoreset mode."""

    def __init__(self, env: Any) -> None:
        self._env = env
        mode = getattr(env.unwrapped, "autoreset_mode", None)
        old_default = "SameStep" if gym.__version__.startswith("0.") else "NextStep"
        self._mode = getattr(mode, "value", mode) or old_default

    def reset(self, seed: int) -> Any:
        self._ended = np.zeros(self._env.num_envs, dtype=np.bool_)
        return self._env.reset(seed=seed)[0]

    def step(self, actions: Any) -> tuple[Any, Any, Bools, Bools]:
        observations, rewards, terminated, truncated, _ = self._env.step(actions)
        ended = np.logical_or(terminated, truncated)
        if self._mode == "Disabled" and ended.any():
            observations = self._env.reset(options={"reset_mask": ended.copy()})[0]
        if self._mode != "NextStep":
            return observations, rewards, ended, ended
        starts, self._ended = self._ended, ended & ~self._ended
        return observations, np.where(starts, 0, rewards), self._ended, starts
