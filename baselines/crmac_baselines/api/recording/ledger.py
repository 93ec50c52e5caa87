"""Adds up the steps of one training run, and what they lost, in memory that does not grow."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from crmac_baselines.api.recording.losses import TaskLosses
from crmac_baselines.interop.unwrapping import difference
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Array

CURVE_POINTS = 50
_BATCH = 1024  # steps wait until there are this many, as one alone costs about as much as all

_open: list[Ledger] = []  # a process trains one run at a time


class Account(NamedTuple):
    """A ledger's sums. All but `steps` stop at the budget."""

    steps: int
    cumulative_regret: float | None
    curve: list[tuple[int, float]]
    cumulative_violation: float | None


class Ledger:
    """For a task with this scenario. Any number of envs may record in it, in any spaces.

    Attributes:
        observed: The encodings of the observations in which steps were taken.
    """

    def __init__(self, scenario: Scenario, budget: int, constrained: bool = False) -> None:
        self._scenario, self._budget, self._constrained = scenario, budget, constrained
        self._losses = TaskLosses.of(scenario, constrained)
        self._marks = sorted({-(-budget * k // CURVE_POINTS) for k in range(1, CURVE_POINTS + 1)})
        self._steps = self._summed = 0
        self._regret = self._violation = 0.0
        self._curve: list[tuple[int, float]] = []
        self._waiting: list[tuple[Array, Array]] = []
        self._spaces = Problem(scenario)  # those of the steps that wait
        self._lock = threading.Lock()
        self.observed: set[str] = set()

    def admit(self, problem: Problem) -> None:
        """Call it once for each env. Its price, spaces and kind of rewards may be its own."""
        priced = self._scenario.model_copy(update={"price": problem.scenario.price})
        task = Problem(priced, problem.actions, problem.observations, problem.rewards)
        if problem != task:
            raise ValueError(
                "A budget counts steps on the task itself, and this env differs from it in "
                f"{difference(problem, task)}. Leave that as it is."
            )

    def record(self, problem: Problem, observations: Array, actions: Array) -> None:
        """A row for each step. The arrays are kept, so the caller must not change them."""
        with self._lock:
            if self._losses is not None and (room := self._budget - self._steps) > 0:
                spaces = self._spaces
                if (problem.observations, problem.actions) != (spaces.observations, spaces.actions):
                    self._sum_up()
                    self._spaces = problem
                self._waiting.append((observations[:room], actions[:room]))
            self._steps += len(actions)
            self.observed.add(problem.observations)
            if self._steps - self._summed >= _BATCH:
                self._sum_up()

    def account(self) -> Account:
        if self._losses is None:
            return Account(self._steps, None, [], None)
        with self._lock:
            self._sum_up()
        curve = [point for point in self._curve if point[0] < self._summed]
        violation = self._violation if self._constrained else None
        return Account(self._steps, self._regret, [*curve, (self._summed, self._regret)], violation)

    def _sum_up(self) -> None:
        if self._losses is None or not self._waiting:
            return
        observations, actions = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        for start in range(0, len(actions), _BATCH):
            rows = slice(start, start + _BATCH)
            regrets, violations = self._losses(self._spaces, observations[rows], actions[rows])
            sums, before = self._regret + np.cumsum(regrets), self._summed
            self._summed += len(sums)
            passed = [mark for mark in self._marks if before < mark <= self._summed]
            self._curve += [(mark, float(sums[mark - before - 1])) for mark in passed]
            self._regret = float(sums[-1])
            self._violation += float(violations.sum())


@contextmanager
def counting_into(ledger: Ledger) -> Iterator[Ledger]:
    """Counted envs that are made inside record in this ledger, and stop at the end."""
    _open.append(ledger)
    try:
        yield ledger
    finally:
        _open.remove(ledger)


def open_ledger() -> Ledger | None:
    """That of the budgeted run that this process is training, if there is one."""
    return _open[-1] if _open else None
