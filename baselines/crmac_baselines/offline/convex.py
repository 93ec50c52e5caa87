"""Finds the best powers for fixed sensing times, and the global optimum, by a convex program."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.offline.closed_form import Multipliers
from crmac_baselines.offline.path import Allocation, KnownPath, Schedule
from crmac_baselines.support.conic import ConicProgram

MAX_DUALITY_GAP = 1e-6
_TOLERANCES = (1e-9, 1e-11, 1e-8)  # tried in turn until the gap is certified


@dataclass(frozen=True, eq=False)
class CertifiedAllocation(Allocation):
    """An `Allocation` with a proof of how good it is.

    Attributes:
        schedule: Who senses, and which slots are found busy.
        sensing_times_ms: The sensing time of each slot.
        powers_mw: The powers, by [slot, user].
        throughput: The mean throughput per slot.
        interference: The mean interference per slot.
        duality_gap: No powers beat `throughput` by more than this.
        multipliers: The multipliers at which the closed-form dual function gives that bound.
    """

    duality_gap: float
    multipliers: Multipliers = field(repr=False)


def global_optimum(path: KnownPath, schedule: Schedule) -> CertifiedAllocation:
    """Find the best sensing times and powers together.

    In the energies p (T − τ), a shorter τ costs less, allows more and raises the rate, at the same
    interference. So τ = τ_l is optimal, and only the powers remain.

    Args:
        path: The episode to plan for.
        schedule: Who senses, and which slots are found busy.

    Returns:
        The optimal plan for this schedule.

    Raises:
        ValueError: As for `best_powers`.
    """
    return best_powers(path, schedule, path.shortest_times)


def best_powers(
    path: KnownPath, schedule: Schedule, sensing_times_ms: ArrayLike
) -> CertifiedAllocation:
    """Find the best powers for fixed sensing times, by a convex program.

    Args:
        path: The episode to plan for.
        schedule: Who senses, and which slots are found busy.
        sensing_times_ms: One sensing time, or one for each slot.

    Returns:
        The plan, with a duality gap below 10⁻⁶.

    Raises:
        ValueError: If the schedule cannot be paid for with these times, or the gap stays larger.
    """
    times = path.checked_times(schedule, sensing_times_ms)
    scenario, episode = path.scenario, path.episode
    weights, airtime = path.weights(times), scenario.slot_ms - times[:, None]
    sensing, limit = path.sensing_uj(schedule.senses, times), scenario.interference_limit

    program = ConicProgram()
    power = program.variables(scenario.powers_mw[-1] * schedule.sends)
    battery = program.variables(path.fullest)
    interference = program.at_most(np.array(limit), (weights[:, None] * episode.g, power))
    spending = program.at_most(-sensing, (airtime, power), (-1, battery))
    carrying = program.at_most(
        (episode.harvest_uj - sensing)[:-1],
        (1, battery[1:]),
        (-1, battery[:-1]),
        (airtime[:-1], power[:-1]),
    )
    program.gain_logarithms(weights / np.log(2), (episode.h, power))
    for tolerance in _TOLERANCES:
        solution = program.maximise(tolerance)
        duals = np.maximum(solution.multipliers, 0)
        carried = np.vstack([duals[carrying], np.zeros(scenario.n_users)])
        multipliers = Multipliers(float(duals[interference]), duals[spending], carried)
        plan = path.allocation(schedule, times, solution.values[power])
        gap = float(multipliers.dual_value(path, schedule, times)) - plan.throughput
        if gap < MAX_DUALITY_GAP:
            return CertifiedAllocation(**vars(plan), duality_gap=gap, multipliers=multipliers)
    raise ValueError(f"The convex solve left a duality gap of {gap:.2g}; rescale the path's units.")
