"""A convex relaxation of the non-causal problem: an upper bound for any number of users.

Fix an episode's gains and harvests, and any controller. Sort each slot's actions into modes m: a
sensing time, with a number of active users. Take these means over the PU and the detectors: x_m,
the probability of the mode; a_mi, the probability of it with user i active; e_mi, the energy that i
plans to send in it; and b_i, the battery. Then in each slot:

1. Σ_m x_m ≤ 1, a_mi ≤ x_m, and Σ_i a_mi is x_m times the mode's number of users.
2. e_mi ≤ a_mi times the most that i could send: P_max's energy, or what its fullest possible
   battery has left after sensing.
3. Σ_m (s_m a_mi + e_mi) ≤ b_i, since no plan exceeds the battery.
4. The next b_i is at most B_max, and at most b_i − Σ_m (s_m a_mi + f_m e_mi) + H_i, where f_m is
   the probability of θ = 0. The sensing decision is independent of the plan, and the mean of a
   minimum is at most the minimum of the means.
5. Cost is linear in e. By Jensen's inequality, a mode's throughput is at most f_m w_m x_m log₂(1 +
   Σ_i h_i e_mi δ / (x_m (T − τ_m))), which is concave.

So every controller is a feasible point of one convex program, whose objective there is no less than
its return. The mean of the program's optimum over episodes therefore bounds every policy.

A mode may cover several cases: unequal detectors, six or more active users, or one of twelve
spans of a continuous τ. Each constant then takes its most favourable value among them, which only
raises the optimum. With `pu_inr` above 0, Jensen's inequality also merges the two logarithms. The
reported value is worked out from Clarabel's multipliers by weak duality, so it holds however well
the solver converged.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from crmac_baselines.support.conic import ConicProgram
from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.detector import sample_count
from crmac_gym.model.rules import cost, recharge
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.support.arrays import Floats

_TIME_SPANS = 12  # that a continuous τ is cut into
_TOLERANCE = 1e-6
_ROUNDING = 1e-12


class _Modes(NamedTuple):
    """A mode is a span of sensing times and of numbers of active users, at its most favourable."""

    fewest: Floats
    most: Floats
    airtime_ms: Floats
    sensing: Floats
    request: Floats
    silent_high: Floats  # the probability of θ = 0 with the PU silent, at its highest
    on_air_high: Floats
    silent_low: Floats
    on_air_low: Floats


class Relaxation:
    """With `best_start`, the batteries may begin at any charge."""

    def __init__(self, problem: Problem, best_start: bool = False) -> None:
        self._problem, self._best_start = problem, best_start
        spans, counts = _time_spans(problem), _count_spans(problem.scenario.n_users)
        modes = [_mode(problem, action_table, *count) for action_table in spans for count in counts]
        self._modes = _Modes(*np.array(modes).T)

    def optimum(self, draws: Floats) -> float:
        """An upper bound on any controller's expected return, given this episode's path."""
        rules, modes = self._problem.rules, self._modes
        known = self._problem.draw_layout.split(draws[: self._problem.scenario.horizon])
        slots, users = known.g.shape
        shape = (slots, len(modes.most), users)
        fullest = self._fullest(known.harvest_uj)
        spare = fullest[:, None] - modes.sensing[:, None]
        largest = np.clip(np.minimum(spare, modes.request[:, None]), 0, None)

        program = ConicProgram()
        # The probability of each mode; of the mode with a user active; and the mean energy that
        # the user plans to send there, as a share of `largest`.
        used = program.variables(np.ones(shape[:2]), implied=True)
        active, sent = (program.variables(np.ones(shape), implied=True) for _ in range(2))
        battery = program.variables(fullest)
        program.at_most(np.ones(slots), (1, used))
        program.at_most(np.zeros(shape), (1, active), (-1.0 * (spare >= 0), used[..., None]))
        program.at_most(np.zeros(shape), (1, sent), (-1, active))
        program.at_most(np.zeros(shape[:2]), (1, active), (-modes.most, used))
        program.at_most(np.zeros(shape[:2]), (-1, active), (modes.fewest, used))

        # From here on the mode is the last axis, to be summed over.
        sensing, by_user = (modes.sensing, active.swapaxes(1, 2)), sent.swapaxes(1, 2)
        planned, free = largest.swapaxes(1, 2), modes.silent_low + modes.on_air_low
        harvests = nearest_quanta(known.harvest_uj, rules.quantum_uj, rules.quantised)
        program.at_most(np.zeros((slots, users)), sensing, (planned, by_user), (-1, battery))
        program.at_most(
            np.minimum(harvests, rules.capacity)[:-1],
            (1, battery[1:]),
            (-1, battery[:-1]),
            (modes.sensing, sensing[1][:-1]),
            ((free * planned)[:-1], by_user[:-1]),
        )

        # By Jensen's inequality, one logarithm bounds the two with the PU silent and on air.
        heard = modes.silent_high + modes.on_air_high
        clear = (modes.silent_high + modes.on_air_high / rules.noise_on_air) / np.maximum(
            heard, 1e-300
        )
        snr = (clear * rules.quantum_uj / modes.airtime_ms)[:, None] * known.h[:, None] * largest
        charge = [
            cost(rules, 1, *low) for low in zip(modes.silent_low, modes.on_air_low, strict=True)
        ]
        program.gain(-rules.price * np.array(charge)[:, None] * known.g[:, None] * largest, sent)
        weights = heard * modes.airtime_ms / rules.slot_ms / np.log(2)
        program.gain_logarithms(np.tile(weights, (slots, 1)), (snr, sent), scale=used)
        return program.maximise(_TOLERANCE).ceiling + _ROUNDING

    def _fullest(self, harvests_uj: Floats) -> Floats:
        """Each slot's batteries if nothing were ever spent."""
        rules = self._problem.rules
        if self._best_start:
            return np.full(harvests_uj.shape, rules.capacity)
        levels = [list(map(float, self._problem.scenario.initial_quanta))]
        for harvest in harvests_uj[:-1]:
            levels.append(
                [recharge(rules, *pair) for pair in zip(levels[-1], harvest, strict=True)]
            )
        return np.array(levels)


def _time_spans(problem: Problem) -> list[ActionTable]:
    """For each span of sensing times, an action table that holds every extreme reached in it."""
    scenario, powers = problem.scenario, np.array(problem.scenario.powers_mw[-1:])
    times, rate = scenario.sensing_times_ms, scenario.sample_rate_hz
    if problem.quantised:
        return [ActionTable.offering(scenario, np.array([time]), powers, True) for time in times]
    action_tables = []
    for low, high in dict.fromkeys(pairwise(np.geomspace(times[0], times[-1], _TIME_SPANS + 1))):
        samples = np.arange(sample_count(low, rate), sample_count(high, rate) + 1)
        inside = np.append(np.clip(samples * 1000 / rate, low, high), [low, high])
        action_tables.append(ActionTable.offering(scenario, inside, powers, False))
    return action_tables


def _count_spans(users: int) -> list[tuple[int, int]]:
    """Many participants are seldom best, as each adds false alarms, so large counts share modes."""
    starts = [1, 2, 3, 4, 5, 6, *(2**power for power in range(3, users.bit_length() + 2))]
    return [(low, min(high - 1, users)) for low, high in pairwise(starts) if low <= users]


def _mode(problem: Problem, action_table: ActionTable, fewest: int, most: int) -> tuple[float, ...]:
    activity = problem.scenario.pu_activity
    quiet, misses = np.sort(1 - action_table.firing, axis=2).swapaxes(0, 1)
    return (
        fewest,
        most,
        action_table.airtime_ms.max(),
        action_table.sensing.min(),
        action_table.request.max(),
        (1 - activity) * quiet[:, -fewest:].prod(axis=1).max(),
        activity * misses[:, -fewest:].prod(axis=1).max(),
        (1 - activity) * quiet[:, :most].prod(axis=1).min(),
        activity * misses[:, :most].prod(axis=1).min(),
    )
