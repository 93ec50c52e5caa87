"""Plays a model in copies of a user's env, single or vector, one step at a time."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any, cast

import numpy as np

from crmac_baselines.interop.env_drivers import driver_for
from crmac_baselines.interop.model_calls import ModelCaller
from crmac_baselines.interop.objects.graph import library_name
from crmac_baselines.interop.protocols import (
    Batched,
    EnvLayer,
    MaskingLayer,
)
from crmac_baselines.interop.recorder import Recorder, batch_in
from crmac_baselines.interop.unwrapping import is_single, stacks_of
from crmac_baselines.interop.wrapper_roles import has_masks
from crmac_baselines.metrics import Metrics
from crmac_gym import Episode
from crmac_gym.support.arrays import Array, Bools, Floats


class Rollout:
    """A policy in copies of an env, as `width` rows that each start anew when an episode ends.

    It takes the copies over. `observations` is the batch that a policy would be shown, and `starts`
    marks the rows in which that is an episode's first. Several copies must end their episodes
    together: they then play the very episodes that one would, and in that order.
    """

    def __init__(self, caller: ModelCaller, *envs: EnvLayer) -> None:
        self.caller = caller
        env, stacks = envs[0], [stack for env in envs for stack in stacks_of(env)]
        for layer in {id(one): one for stack in stacks for one in stack}.values():
            _prepare_for_scoring(layer)
        self._masking_layers = _masking_layers(stacks)
        self._recorders = [Recorder(stack[-1]) for stack in stacks]
        self.width = sum(recorder.width for recorder in self._recorders)
        self._copies = [driver_for(one) for one in envs]
        if self.width != len(envs) * (1 if is_single(env) else getattr(env, "num_envs", 0)):
            raise ValueError(
                f"Cannot play {type(env).__name__}: it is not a Gymnasium or Stable-Baselines3 "
                "env with one row for each of its sub-envs."
            )
        for copy in self._copies[1:]:
            copy.reset(0)  # which uses up any seeds that are waiting in it

    def reset(self, seed: int) -> None:
        first = self._copies[0].reset(seed)
        first_copies = self._recorders[: len(self._recorders) // len(self._copies)]
        for recorder, first_copy in zip(self._recorders, cycle(first_copies)):
            recorder.share_generator_of(first_copy)
        self.observations = _joined([first, *(copy.reset(None) for copy in self._copies[1:])])
        self.starts = np.ones(self.width, dtype=np.bool_)
        self.take_sums(self.starts)

    def step(self, actions: Batched) -> tuple[Floats, Bools]:
        """The rewards as the outermost layer pays them, and the rows whose episode ended."""
        count = len(self._copies)
        shares = [actions] if count == 1 else actions.reshape(count, -1, *actions.shape[1:])
        steps = [copy.step(share) for copy, share in zip(self._copies, shares, strict=True)]
        self.observations, rewards, ended, self.starts = map(_joined, zip(*steps, strict=True))
        return np.asarray(rewards, dtype=np.float64), ended

    def take_sums(self, rows: Bools) -> Floats:
        """For these rows, the `SUMS` and any metrics' sums since they were last taken."""
        shares = np.split(
            rows, np.cumsum([recorder.width for recorder in self._recorders[:-1]], dtype=int)
        )
        return np.concatenate(list(map(Recorder.take, self._recorders, shares)))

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

    def ask(self) -> Batched:
        """The policy's actions for `observations`, within the env's masks if it takes any."""
        masks = None
        if self._masking_layers and self.caller.takes_masks:
            masks = np.array([layer.action_masks() for layer in self._masking_layers])
            masks = masks.reshape(self.width, -1)
        return self.caller(self.observations, self.starts, masks)


def _joined(batches: Sequence[Batched]) -> Batched:
    return batches[0] if len(batches) == 1 else np.concatenate(batches)


def _masking_layers(stacks: list[list[EnvLayer]]) -> list[MaskingLayer]:
    """Each sub-env's outermost layer with `action_masks`."""
    found = [next((one for one in stack if has_masks(one)), None) for stack in stacks]
    maskers = {id(layer): layer for layer in found if layer is not None}
    if maskers and None in found:
        raise ValueError("Cannot play the env: only some of its sub-envs have action_masks().")
    return cast(list[MaskingLayer], list(maskers.values()))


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
            layer._viewers = type(viewers)(batch_in(layer), None)
