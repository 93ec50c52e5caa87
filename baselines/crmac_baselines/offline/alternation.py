"""Runs the paper's method, which alternates between the best powers and sensing times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from crmac_baselines.offline.convex import best_powers
from crmac_baselines.offline.path import Allocation, KnownPath, Schedule
from crmac_gym.support.arrays import Floats

_LONGEST_SHARE = 1 - 1e-6  # of the slot, so that some airtime is left
_TIE_BREAK = 1e-6  # where τ makes no difference, take the shortest
_LEAST_GAIN = 1e-8
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Alternation(Allocation):
    """The `Allocation` at which the paper's alternation stopped.

    Attributes:
        schedule: Who senses, and which slots are found busy.
        sensing_times_ms: The sensing time of each slot.
        powers_mw: The powers, by [slot, user].
        throughput: The mean throughput per slot.
        interference: The mean interference per slot.
        history: The throughput after each step: powers, sensing times, powers, and so on.
    """

    history: tuple[float, ...]


def alternate(path: KnownPath, schedule: Schedule, start_ms: float | None = None) -> Alternation:
    """Find the best powers and the best sensing times in turn, until a round gains nothing.

    This is the paper's method. It can stall short of `global_optimum`.

    Args:
        path: The episode to plan for.
        schedule: Who senses, and which slots are found busy.
        start_ms: The first sensing time, which the paper does not name. By default it is the
            scenario's longest. It is shortened where a battery cannot pay for it.

    Returns:
        The last plan, and the throughput after each step.

    Raises:
        ValueError: If the start is not from τ_l to below T, or the schedule cannot be paid for.
    """
    shortest = path.checked_times(schedule, path.shortest_times)
    start = path.scenario.sensing_times_ms[-1] if start_ms is None else start_ms
    if not shortest[0] <= start < path.scenario.slot_ms:
        raise ValueError(f"start_ms = {start}: keep it from τ_l to below T")
    times = _solve_times(
        path, schedule, np.zeros_like(path.episode.g), -np.ones_like(shortest), start
    )
    plan: Allocation = best_powers(path, schedule, times)
    history = [plan.throughput]
    for _ in range(_MOST_ROUNDS):
        plan = best_sensing_times(path, schedule, plan.powers_mw)
        history.append(plan.throughput)
        plan = best_powers(path, schedule, plan.sensing_times_ms)
        history.append(plan.throughput)
        if history[-1] - history[-3] < _LEAST_GAIN:
            break
    scores = plan.throughput, plan.interference
    return Alternation(schedule, plan.sensing_times_ms, plan.powers_mw, *scores, tuple(history))


def best_sensing_times(path: KnownPath, schedule: Schedule, powers_mw: ArrayLike) -> Allocation:
    """Solve the paper's linear program for the sensing times, with the powers fixed.

    Args:
        path: The episode to plan for.
        schedule: Who senses, and which slots are found busy.
        powers_mw: The powers, by [slot, user].

    Returns:
        The plan with the best sensing times.

    Raises:
        ValueError: If no sensing times make these powers feasible.
    """
    powers = np.asarray(powers_mw, dtype=np.float64) * schedule.sends
    longest = path.scenario.slot_ms * _LONGEST_SHARE
    times = _solve_times(path, schedule, powers, path.bits(powers) + _TIE_BREAK, longest)
    return path.allocation(schedule, times, powers)


def _solve_times(
    path: KnownPath, schedule: Schedule, powers: Floats, penalty: Floats, longest: float
) -> Floats:
    """Minimise penalty · τ. The variables are τ by slot, then batteries by [slot, user]."""
    scenario, (slots, users) = path.scenario, powers.shape
    # Energy spent is `fixed` + `slope` · τ.
    fixed, leaks = (powers * scenario.slot_ms).ravel(), path.leaks(powers)
    per_ms = (scenario.sensing_power_mw * schedule.senses - powers).ravel()
    slope = sparse.diags(per_ms) @ sparse.kron(sparse.eye(slots), np.ones((users, 1)))
    spending = sparse.hstack([slope, -sparse.eye(slots * users)], format="csr")
    carrying = (spending + sparse.eye(*spending.shape, k=slots + users))[:-users]
    allowance = scenario.slot_ms * (slots * scenario.interference_limit - leaks.sum())
    fullest, shortest = path.fullest.ravel(), scenario.sensing_times_ms[0]
    result = linprog(
        np.append(penalty, np.zeros(slots * users)),
        A_ub=sparse.vstack([spending, carrying, np.append(-leaks, np.zeros(slots * users))]),
        b_ub=np.concatenate(
            [-fixed, (path.episode.harvest_uj.ravel() - fixed)[:-users], [allowance]]
        ),
        bounds=[(shortest, longest)] * slots + [(0, charge) for charge in fullest],
        options={"primal_feasibility_tolerance": 1e-9},
    )
    if not result.success:
        raise ValueError(f"No sensing times make these powers feasible ({result.message}).")
    return np.asarray(np.clip(result.x[:slots], shortest, longest))
