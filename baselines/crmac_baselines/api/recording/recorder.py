"""What the three wrappers share: each env's last observation, and its sum of regrets.

One rule keeps an observation from being stale. A slot counts only if the env played it from the
`position` at which the wrapper last saw that env. Positions also show which envs a step has reset,
so no autoreset mode needs to be known.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from crmac_baselines.api.recording.losses import ActionLosses
from crmac_baselines.api.recording.positions import PositionReader
from crmac_baselines.api.recording.replays import episodes_in, why_not_drawn
from crmac_gym.support.arrays import Array, Bools, Floats

_UNSEEN = -1  # in place of a position


class Regrets(NamedTuple):
    """Those of one step, by env."""

    of_slot: Floats
    of_episode: Floats
    restarted: Bools  # the step ended an episode, and also began the next


class RegretRecorder:
    """For the wrapper with this `name`. Each method's `env` is the one beneath that wrapper."""

    def __init__(self, name: str, env: Any, losses: ActionLosses) -> None:
        self._name, self._losses = name, losses
        self._reader = PositionReader(env, losses.problem)
        self._positions = np.full_like(self._reader.read(env), _UNSEEN)
        self._totals = np.zeros(self._positions.shape[1])
        self._seen: Array = np.empty(0)

    @classmethod
    def of_older_pickle(cls, name: str, env: Any, state: dict[str, Any]) -> RegretRecorder:
        """Out of the attributes that a wrapper used to have itself. They lack positions."""
        recorder, seen = cls(name, env, state.pop("_losses")), state.pop("_seen")
        totals = state.pop("_totals" if "_totals" in state else "_total")
        if seen is not None and seen.size:
            recorder.start(env, seen)
            recorder._totals[:] = totals
        return recorder

    def check_replays(self, options: Iterable[Mapping[str, Any] | None]) -> None:
        """Call it with a reset's options, before that reset."""
        if reason := why_not_drawn(self._losses.problem, episodes_in(options)):
            raise ValueError(
                f"{self._name} measures regret under the scenario's model, which could not have "
                f"drawn this episode: {reason}. Replay one from Episode.sample(scenario, seed), or "
                "get a return without regret from evaluate(policy, scenario, episodes=[episode])."
            )

    def start(self, env: Any, observations: ArrayLike, rows: Bools | slice = slice(None)) -> None:
        """After a reset of the envs in `rows`."""
        batch = np.array(observations)
        if not self._seen.size:
            self._seen = batch
        self._seen[rows], self._totals[rows] = batch[rows], 0
        self._positions[:, rows] = self._reader.read(env)[:, rows]

    def check_started(self) -> None:
        """Call it before a step."""
        if self._positions.min() == _UNSEEN:
            raise ResetNeeded(
                "Regret needs the observation that an action is for; call reset() after wrapping, "
                "and after an env was reset or stepped beneath the wrapper."
            )

    def record(
        self, env: Any, actions: Array, observations: Array, ended: Bools, infos: Any
    ) -> Regrets:
        """After a step, with what it returned."""
        before, horizon = self._positions, self._losses.problem.scenario.horizon
        after = self._reader.after_step(env, before, observations, infos)
        fresh = after[1] == 0
        restarted, played = fresh & ended, ~fresh | ended  # the other envs were only reset
        resets, slots = after[0] - restarted, after[1] + horizon * restarted
        if (moved := played & ((resets != before[0]) | (slots != before[1] + 1))).any():
            before[:] = _UNSEEN
            which = f"Env {moved.argmax()}" if len(moved) > 1 else "The env"
            raise ResetNeeded(
                f"{which} was reset or stepped beneath {self._name}, which so missed the "
                f"observation that this action was for. Call reset() on {self._name} or a wrapper "
                "above it, and reset and step only through that."
            )
        regrets = np.zeros(len(played))
        if played.any():
            rows = slice(None) if played.all() else played  # a slice spares two copies
            regrets[rows] = self._losses(self._seen[rows], actions[rows])
        totals = played * self._totals + regrets
        self._positions, self._seen = after, np.array(observations)
        self._totals = ~ended * totals
        return Regrets(regrets, totals, restarted)
