"""Playing copies of any env, single or vector, through one interface."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from crmac_baselines.interop.model_calls import BadActionsError, ModelCaller
from crmac_baselines.interop.objects.graph import library_name
from crmac_baselines.interop.unwrapping import is_single, stacks_of
from crmac_baselines.interop.wrapper_roles import has_masks
from crmac_baselines.metrics import Metrics
from crmac_gym import Episode
from crmac_gym.envs.batch import Batch
from crmac_gym.model.slot import Slot
from crmac_gym.support.arrays import Array, Bools, Floats

TALLIES = ("throughput", "cost", "reward", "slots")
_MOST_WAITING = 20_000  # slots that a recorder keeps before it adds them up


class Rollout:
    """A policy in copies of an env, as `width` rows that each start anew when an episode ends.

    It takes the copies over. `observations` is the batch that a policy would be shown, and `starts`
    marks the rows in which that is an episode's first. Several copies must end their episodes
    together: they then play the very episodes that one would, and in that order.
    """

    def __init__(self, caller: ModelCaller, *envs: Any) -> None:
        self.caller = caller
        env, stacks = envs[0], [stack for env in envs for stack in stacks_of(env)]
        for layer in {id(one): one for stack in stacks for one in stack}.values():
            _prepare_for_scoring(layer)
        self._maskers = _maskers(stacks)
        self._recorders = [_Recorder(stack[-1]) for stack in stacks]
        self.width = sum(recorder.width for recorder in self._recorders)
        single = is_single(env)
        rows = _Single if single else _Vector if isinstance(env, gym.vector.VectorEnv) else _VecEnv
        self._copies = [rows(one) for one in envs]
        if self.width != len(envs) * (1 if single else getattr(env, "num_envs", 0)):
            raise ValueError(
                f"Cannot play {type(env).__name__}: it is not a Gymnasium or Stable-Baselines3 "
                "env with one row for each of its sub-envs."
            )
        for copy in self._copies[1:]:
            copy.reset(0)  # which uses up any seeds that are waiting in it

    def reset(self, seed: int) -> None:
        first = self._copies[0].reset(seed)
        leaders = self._recorders[: len(self._recorders) // len(self._copies)]
        for recorder, leader in zip(self._recorders, cycle(leaders)):
            recorder.follow(leader)
        self.observations = _joined([first, *(copy.reset(None) for copy in self._copies[1:])])
        self.starts = np.ones(self.width, dtype=np.bool_)
        self.take_tallies(self.starts)

    def step(self, actions: Any) -> tuple[Floats, Bools]:
        """The rewards as the outermost layer pays them, and the rows whose episode ended."""
        count = len(self._copies)
        shares = [actions] if count == 1 else actions.reshape(count, -1, *actions.shape[1:])
        steps = [copy.step(share) for copy, share in zip(self._copies, shares, strict=True)]
        self.observations, rewards, ended, self.starts = map(_joined, zip(*steps, strict=True))
        return np.asarray(rewards, dtype=np.float64), ended

    def take_tallies(self, rows: Bools) -> Floats:
        """By row, TALLIES and any metrics' columns: what the innermost envs have added up."""
        shares = np.split(
            rows, np.cumsum([recorder.width for recorder in self._recorders[:-1]], dtype=int)
        )
        return np.concatenate(list(map(_Recorder.take, self._recorders, shares)))

    def measure(self, metrics: Metrics | None) -> None:
        for recorder in self._recorders:
            recorder.measure(metrics)

    def inner_observations(self) -> Array:
        """What the innermost envs gave at their last step."""
        return np.concatenate([recorder.observations for recorder in self._recorders])

    def draws(self) -> Floats:
        """The randomness of each row's episode in play."""
        return np.concatenate([recorder.draws() for recorder in self._recorders])

    def replay_in_turns(self, episodes: Sequence[Episode]) -> None:
        """Make the rows replay these in turns: row r plays episodes r, r + width, and so on."""
        queues = (islice(cycle(episodes), row, None, self.width) for row in range(self.width))
        for recorder in self._recorders:
            recorder.replay_in_turns(list(islice(queues, recorder.width)))

    def ask(self) -> Any:
        """The policy's actions for `observations`, within the env's masks if it takes any."""
        masks = None
        if self._maskers and self.caller.takes_masks:
            masks = np.array([layer.action_masks() for layer in self._maskers])
            masks = masks.reshape(self.width, -1)
        return self.caller(self.observations, self.starts, masks)


def _joined(batches: Sequence[Any]) -> Any:
    return batches[0] if len(batches) == 1 else np.concatenate(batches)


def _maskers(stacks: list[list[Any]]) -> list[Any]:
    """Each sub-env's outermost layer with `action_masks`."""
    found = [next((one for one in stack if has_masks(one)), None) for stack in stacks]
    maskers = {id(layer): layer for layer in found if layer is not None}
    if maskers and None in found:
        raise ValueError("Cannot play the env: only some of its sub-envs have action_masks().")
    return list(maskers.values())


def _batch_in(core: Any) -> Batch | None:
    return next((part for part in vars(core).values() if isinstance(part, Batch)), None)


def _prepare_for_scoring(layer: Any) -> None:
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


class _Recorder:
    """Adds up what an innermost env plays, whatever its wrappers then report."""

    def __init__(self, core: Any) -> None:
        self._core, self._batch = core, _batch_in(core)
        recorded = self._batch or core
        self._step, recorded.step = recorded.step, self.step  # type: ignore[method-assign]
        self.width = self._batch.size if self._batch else 1
        self._steps: list[tuple[Any, ...]] = []  # adding them up at once is faster
        self._slots: list[Slot] = []
        self.measure(None)

    def measure(self, metrics: Metrics | None) -> None:
        self._metrics = metrics
        self._tallies = np.zeros((self.width, len(TALLIES) + (metrics.width if metrics else 0)))

    def take(self, rows: Bools) -> Floats:
        self._tallies[:, :3] += np.sum(self._steps, axis=0).T
        self._tallies[:, 3] += len(self._steps)
        if self._metrics and self._slots:
            join: Any = np.concatenate if self._batch else np.array
            slots = Slot(*map(join, zip(*self._slots, strict=True)))
            measured = self._metrics.measure(slots, self._core.problem)
            self._tallies[:, 4:] += measured.T.reshape(len(self._slots), self.width, -1).sum(axis=0)
        taken, self._tallies[rows], self._steps, self._slots = self._tallies[rows], 0, [], []
        return taken

    def follow(self, leader: "_Recorder") -> None:
        """Draw episodes from the generator of another copy of this env."""
        for name, part in list(vars(leader._core).items()):
            if isinstance(part, np.random.Generator):
                setattr(self._core, name, part)

    def draws(self) -> Floats:
        core = self._core
        return self._batch.draws if self._batch else core.episode.to_draws(core.scenario)[None]

    def replay_in_turns(self, queues: list[Iterator[Episode]]) -> None:
        """Make each reset replay the next episode of each row's hand."""
        batch, reset = self._batch, self._core.reset

        def replay(*, seed: int | None = None, options: Any = None) -> Any:
            given = {name: value for name, value in (options or {}).items() if value is not None}
            return reset(seed=seed, options={"episode": next(queues[0])} | given)

        if batch:
            vars(batch)["redraw"] = lambda rng: batch.draws_to_replay([*map(next, queues)])
        else:
            self._core.reset = replay

    def step(self, action: Any) -> Any:
        try:
            result = self._step(action)
        except ValueError as error:
            raise BadActionsError(str(error)) from error
        if self._batch:
            self.observations, reward, info = self._batch.observations(), result, self._batch.info()
        else:
            self.observations, reward, info = np.array([result[0]]), result[1], result[-1]
        self._steps.append((info.get("throughput", np.nan), info.get("cost", np.nan), reward))
        if self._metrics:
            self._slots.append(self._core.last_slot)
            if len(self._slots) * self.width > _MOST_WAITING:
                self.take(np.zeros(self.width, dtype=np.bool_))
        return result


class _Single:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._nested = isinstance(env.action_space, gym.spaces.Dict | gym.spaces.Tuple)

    def reset(self, seed: int | None) -> Any:
        return self._batched(self._env.reset(seed=seed)[0])

    def step(self, actions: Any) -> tuple[Any, Any, Bools, Bools]:
        space = batch_space(self._env.action_space, 1) if self._nested else None
        action = actions[0] if space is None else next(iterate(space, actions))
        observation, reward, terminated, truncated, _ = self._env.step(action)
        ended = np.array([terminated or truncated], dtype=np.bool_)
        return self.reset(None) if ended[0] else self._batched(observation), [reward], ended, ended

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

    def reset(self, seed: int | None) -> Any:
        if seed is not None:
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

    def reset(self, seed: int | None) -> Any:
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
