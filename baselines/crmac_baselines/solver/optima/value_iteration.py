"""Solves a continuing task by relative value iteration: the Bellman step, until it settles."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.bellman.step import BellmanStep
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.refusals import NotExtendedError
from crmac_baselines.solver.size import EXTRAPOLATED
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario.formula_fields import formula_fields_of
from crmac_gym.support.arrays import Floats

_DAMPING = 0.75  # of each update; anything below 1 lets periodic chains settle
_SPACING = 5  # sweeps between the values that are extrapolated from
_TOLERANCE = 1e-12  # of the largest value
_LEAST_SIZE = 1e-3  # of the largest throughput; where rewards cancel, values are rounding error
_SLOW_SWEEPS = 256  # policy iteration is tried after so many, and at each doubling
_MOST_POLICIES = 20
_FARTHEST_SKIP = 1e4  # how far one of its steps may move the values, in units of the largest
_MOST_SKIPPED = 1e9  # sweeps; more would leave too few digits
_SKIP_RESIDUAL = 1e-6  # of the linear system, relative
_SAME_RESIDUAL = 1e-3  # of the gap
_LEAST_STEP_WORK = 10_000_000  # a step's overhead, in operations


def settle(
    tables: Tables, price: float, discount: float, limits: Limits, guess: Floats | None = None
) -> Floats:
    """Relative value iteration, giving W[1, core, context].

    The optimal mean reward, and that of the greedy policy, lie between the least and the largest
    change that a step makes. It ends when those meet, in each class of the periodic chains.
    That holds for any values, so an extrapolation or a step of policy iteration is safe, and is
    kept if it narrows the gap.
    """
    fields = formula_fields_of(tables.scenario)
    with Threads() as threads, ProgressBar("Solving the long run", 1) as progress:
        sweep = _Sweep(tables, price, discount, threads)
        now, recent = sweep(np.zeros(sweep.step.shape) if guess is None else guess), []
        next_try = _SLOW_SWEEPS
        most, done = limits.work / max(sweep.step.work, _LEAST_STEP_WORK), 0.0
        for count in itertools.count(1):
            if now.gap <= _TOLERANCE * now.size:
                # Discounted values have a level of their own, which relative ones lack.
                return now.values + now.level / (1 - discount) if discount < 1 else now.values
            if count > most:
                break
            progress.advance(max(0.0, math.log(now.gap / now.size, _TOLERANCE) - done))
            done = max(done, math.log(now.gap / now.size, _TOLERANCE))
            now = sweep(now.values + _DAMPING * now.residual)
            if count % _SPACING == 0:
                recent.append(now)
            if len(recent) == EXTRAPOLATED:
                now, recent = min(now, sweep(_extrapolated(recent)), key=lambda x: x.gap), []
            if count == next_try and discount == 1:
                now, next_try = _iterate_policies(sweep, now, fields, 2 * count), 2 * next_try
    slower = "Lower a correlation, or raise" if tables.scenario.memory else "Raise"
    raise TooLargeError(
        f"The long-run solution had not converged after {count:,} sweeps: the mean reward is known "
        f"only to within {now.gap:.1e}. The states may change too slowly. {slower} "
        "the limit on work (limits=Limits(work=...), --max-work)."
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
        self._tables, self._price = tables, price
        self._transitions, self._discount = tables.transitions, discount
        self._classes = np.tile(tables.transitions.classes(), (len(tables.pu), 1))
        self._least_size = _LEAST_SIZE * tables.largest_throughput
        self._members = [self._classes == label for label in range(self._classes.max() + 1)]

    def __call__(self, values: Floats) -> _SweepResult:
        change = self._discount * self._transitions.values_before(self.step(values)) - values
        level = self._level_of(change)
        size = max(np.abs(values).max(), np.abs(change).max(), self._least_size)
        gap = max(np.ptp(change[0, members]) for members in self._members)
        return _SweepResult(values, level, change - level, gap, size)

    def change_under_greedy_policy(
        self, now: _SweepResult, sweeps: float, iterations: int
    ) -> Floats:
        """What about so many sweeps would add if the policy stayed as it is. NaN if unknown."""
        from crmac_baselines.solver.forward.chain import Chain  # SciPy's solvers are slow to import

        tables, norm = self._tables, np.linalg.norm(now.residual)
        greedy = LookaheadPolicy(Problem(tables.scenario), tables, self._price, now.values)
        # The chain runs from a slot's start, and these values from after its decision.
        chain, discount = Chain(greedy, tables, most_iterations=iterations), 1 - 1 / sweeps
        residual = now.residual.ravel() / norm
        later = chain.summed(chain.decided(residual), discount, _SKIP_RESIDUAL)
        summed = residual + discount * self._transitions.values_before(later)
        change = norm * summed.reshape(now.residual.shape)
        return np.asarray(change - self._level_of(change))

    def _level_of(self, change: Floats) -> Floats:
        means = np.array([change[0, members].mean() for members in self._members])
        return means[self._classes] if len(means) > 1 else means


def _iterate_policies(
    sweep: _Sweep, start: _SweepResult, fields: tuple[str, ...], iterations: int
) -> _SweepResult:
    """Policy iteration, in a scenario with formulas in `fields`. It gives the least gap's values.

    A policy may keep two sets of states apart, or nearly so, as when a full queue is never served.
    Sweeps then move the values very slowly, and each step here skips many of them.
    A step whose linear system takes more `iterations` is given up, as sweeps may well be quicker.
    """
    best = now = start
    for _ in range(_MOST_POLICIES):
        if now.gap <= _TOLERANCE * now.size:
            break
        skipped = min(_FARTHEST_SKIP * start.size / now.gap, _MOST_SKIPPED)
        change = sweep.change_under_greedy_policy(now, skipped, iterations)
        if np.isnan(change).any():
            break
        last, now = now, sweep(now.values + change)
        best = min(best, now, key=lambda x: x.gap)
        went_far = np.ptp(change) > _FARTHEST_SKIP / 10 * start.size
        if (
            fields
            and went_far
            and np.abs(now.residual - last.residual).max() < _SAME_RESIDUAL * now.gap
        ):
            raise NotExtendedError(
                "The long-run solver needs one best mean reward from every state, and under this "
                f"{' and '.join(fields)} it depends on the first state, as when an empty battery "
                "stays empty or a variable cannot return to some value. Let every state be "
                "reached again, or set continuing = false, with a long horizon."
            )
    return best


def _extrapolated(recent: list[_SweepResult]) -> Floats:
    """The mix of recent values whose residuals cancel best, which skips ahead along slow chains."""
    *earlier, last = recent
    steps = np.array([(one.residual - last.residual).ravel() for one in earlier])
    weights = np.linalg.lstsq(steps.T, -last.residual.ravel(), rcond=1e-12)[0]
    moves = (
        weight * (one.values - last.values) for weight, one in zip(weights, earlier, strict=True)
    )
    return np.asarray(last.values + sum(moves))
