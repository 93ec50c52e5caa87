"""Solves a continuing task by relative value iteration: the Bellman step, until it settles."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.bellman import BellmanStep
from crmac_baselines.solver.general_case import general_fields
from crmac_baselines.solver.limits import EXTRAPOLATED, Limits, NotExtendedError, TooLargeError
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads
from crmac_gym.support.arrays import Floats

_DAMPING = 0.75  # of each update; anything below 1 lets periodic chains settle
_SPACING = 5  # sweeps between the values that are extrapolated from
_TOLERANCE = 1e-12  # of the largest value
_LEAST_STEP_WORK = 10_000_000  # a step's overhead, in operations


def settle(
    tables: Tables, price: float, discount: float, limits: Limits, guess: Floats | None = None
) -> Floats:
    """Relative value iteration, giving W[1, core, context].

    The optimal mean reward, and that of the greedy policy, lie between the least and the largest
    change that a step makes. It ends when those meet, in each class of the periodic chains.
    That holds for any values, so an extrapolation is safe, and is kept if it narrows the gap.
    """
    may_stick = tables.scenario.own_rules(["battery_formula"]) + general_fields(tables.scenario)
    with Threads() as threads, ProgressBar("Solving the long run", 1) as progress:
        sweep = _Sweep(tables, price, discount, threads)
        now, recent = sweep(np.zeros(sweep.step.shape) if guess is None else guess), []
        most, done = limits.work / max(sweep.step.work, _LEAST_STEP_WORK), 0.0
        for count in itertools.count(1):
            if now.gap <= _TOLERANCE * now.size:
                # Discounted values have a level of their own, which relative ones lack.
                return now.values + now.level / (1 - discount) if discount < 1 else now.values
            if count > most:
                break
            progress.advance(max(0.0, math.log(now.gap / now.size, _TOLERANCE) - done))
            done = max(done, math.log(now.gap / now.size, _TOLERANCE))
            last, now = now, sweep(now.values + _DAMPING * now.residual)
            if may_stick and discount == 1:
                _raise_if_stuck(last, now, may_stick)
            if count % _SPACING == 0:
                recent.append(now)
            if len(recent) == EXTRAPOLATED:
                now, recent = min(now, sweep(_extrapolated(recent)), key=lambda x: x.gap), []
    raise TooLargeError(
        f"The long-run solution had not converged after {count:,} sweeps: the mean reward is known "
        f"only to within {now.gap:.1e}. The chains may change too slowly; lower a correlation, or "
        "raise the limit on work (limits=Limits(work=...), --max-work)."
    )


def _raise_if_stuck(last: _SweepResult, now: _SweepResult, fields: tuple[str, ...]) -> None:
    """Where the best mean reward differs between states, each state's change settles on its own."""
    if np.abs(now.residual - last.residual).max() <= _TOLERANCE * now.gap:
        raise NotExtendedError(
            "The long-run solver needs one best mean reward from every state, and under this "
            f"{' and '.join(fields)} it depends on the first state, as when an empty battery stays "
            "empty. Set continuing = false, with a long horizon."
        )


class _SweepResult(NamedTuple):
    """Values, and the change that a step makes to them: each class's `level`, plus `residual`."""

    values: Floats
    level: Floats
    residual: Floats
    gap: float
    size: float


class _Sweep:
    def __init__(self, tables: Tables, price: float, discount: float, threads: Threads) -> None:
        self.step = BellmanStep(tables, price, threads, 0, tables.moves)
        self._transitions, self._discount = tables.transitions, discount
        self._classes = np.tile(tables.transitions.classes(), (len(tables.pu), 1))
        self._members = [self._classes == label for label in range(self._classes.max() + 1)]

    def __call__(self, values: Floats) -> _SweepResult:
        change = self._discount * self._transitions.values_before(self.step(values)) - values
        by_class = [change[0, members] for members in self._members]
        means = np.array([own.mean() for own in by_class])
        level = means[self._classes] if len(means) > 1 else means
        size = max(np.abs(values).max(), np.abs(change).max())
        return _SweepResult(values, level, change - level, max(map(np.ptp, by_class)), size)


def _extrapolated(recent: list[_SweepResult]) -> Floats:
    """The mix of recent values whose residuals cancel best, which skips ahead along slow chains."""
    *earlier, last = recent
    steps = np.array([(one.residual - last.residual).ravel() for one in earlier])
    weights = np.linalg.lstsq(steps.T, -last.residual.ravel(), rcond=1e-12)[0]
    moves = (
        weight * (one.values - last.values) for weight, one in zip(weights, earlier, strict=True)
    )
    return np.asarray(last.values + sum(moves))
