"""Defines `CountSteps`, and what it shares with the wrappers that count a vector env's steps.

They lie right on one of our envs, and add nothing to `info`, where an agent could read Q*.
"""

import os
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from crmac_baselines.api.recording.ledger import Ledger, open_ledger
from crmac_baselines.api.recording.replays import episodes_in, why_not_drawn
from crmac_gym.envs.problem import Problem
from crmac_gym.model.episode import Episode
from crmac_gym.model.slot import Slot
from crmac_gym.support.arrays import Array

# Kept outside the wrappers, so that no copy of one takes a ledger along. A copy by `copy` or
# `pickle` joins in `__setstate__`. The copies that `evaluate` plays skip that, and so never count.
_LEDGERS: "weakref.WeakKeyDictionary[Counting, Ledger]" = weakref.WeakKeyDictionary()
_ELSEWHERE: "weakref.WeakSet[Counting]" = weakref.WeakSet()  # sent to another process


class Counting:
    """Records a wrapper's steps in the ledger that was open when it was made or copied."""

    unwrapped: Any
    _problem: Problem
    _process: int | None  # the one whose ledger it is for
    _position: tuple[int, int] | None = None
    _seen: Array

    def _join(self, problem: Problem, process: int | None = None) -> None:
        self._problem, self._process = problem, None
        if process not in (None, os.getpid()):
            self._process = process
            _ELSEWHERE.add(self)
        elif (ledger := open_ledger()) is not None:
            ledger.admit(problem)
            _LEDGERS[self], self._process = ledger, os.getpid()

    def __getstate__(self) -> dict[str, Any]:
        """Saved after its run, it is a plain env in any process."""
        over = self._process == os.getpid() and open_ledger() is None
        return vars(self) | ({"_process": None} if over else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._join(self._problem, self._process)

    def _ledger(self) -> Ledger | None:
        if self._process is None:
            return None
        ledger = _LEDGERS.get(self)
        if self._process != os.getpid() and (ledger is not None or self in _ELSEWHERE):
            raise ValueError(
                "Steps in another process cannot be counted against the budget. Make many envs "
                "with counted_vector_env or counted_vec_env, from crmac_agents.suite."
            )
        return ledger if ledger is open_ledger() else None

    def _before_reset(self, options: Iterable[Mapping[str, Any] | None]) -> None:
        if self._ledger() and (reason := why_not_drawn(self._problem, episodes_in(options))):
            raise ValueError(
                f"A budget counts steps on the task, which could not have drawn this episode: "
                f"{reason}. Replay one from Episode.sample(scenario, seed), or none."
            )

    def _saw(self, observations: ArrayLike) -> None:
        """After each reset and step, with a row for each env."""
        self._seen, self._position = np.array(observations), self.unwrapped.position

    def _before_step(self) -> Ledger | None:
        """The ledger that the coming step belongs in, if any."""
        if (ledger := self._ledger()) is None:
            return None
        if (position := self.unwrapped.position) != self._position:
            raise ResetNeeded(
                "Counting needs the observation that an action is for. Call reset() on the env "
                "that you were given, and never reset or step its `unwrapped`."
            )
        # After the last slot, a step only resets the envs, and its actions are not played.
        return None if position[1] == self._problem.scenario.horizon else ledger

    def _record(self, ledger: Ledger, actions: object) -> None:
        """After the env has taken these actions, and before `_saw`."""
        played = np.array(actions)
        one_each = self._problem.actions == "discrete"
        rows = played.reshape(-1) if one_each else played.reshape(len(self._seen), -1)
        ledger.record(self._problem, self._seen, rows)


class CountSteps(Counting, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Counts the steps of one env. With `process`, its `spec` makes an env that counts too."""

    def __init__(self, env: gym.Env[Any, Any], process: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, process=process or os.getpid())
        gym.Wrapper.__init__(self, env)
        self._join(self.unwrapped.problem, process)

    @property
    def episode(self) -> Episode:
        """A team env reads this and `last_slot` from the env inside it."""
        found: Episode = self.unwrapped.episode
        return found

    @property
    def last_slot(self) -> Slot:
        found: Slot = self.unwrapped.last_slot
        return found

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._before_reset([options])
        observation, info = self.env.reset(seed=seed, options=options)
        self._saw([observation])
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        ledger = self._before_step()
        result = self.env.step(action)
        if ledger:
            self._record(ledger, action)
        self._saw([result[0]])
        return result
