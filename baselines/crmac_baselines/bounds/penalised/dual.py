"""Bounds one episode's best penalised return, by Lagrangian relaxation.

Given the `multipliers`, each user solves a small dynamic program over its own battery.

Good multipliers are found by block coordinate descent, in sweeps forward and back through the
slots. Each maximum is replaced by a log-sum-exp, at a temperature that falls from sweep to sweep,
or the descent would stall at a kink. The bound itself is then worked out with true maxima.
"""

import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.bounds.penalised.modes import Modes, Moves, value_left
from crmac_baselines.bounds.penalised.multipliers import (
    NEGLIGIBLE,
    Multipliers,
    SlotWork,
    find_pay,
    improve_slot,
    soft_weight,
    station_optimum,
)
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.rules import Rules, throughput
from crmac_gym.support.arrays import Array, Floats, Ints


class KnownEpisode(NamedTuple):
    """What the controller is shown, with its penalties. The first axes are [slot, user]."""

    g: Floats
    h: Floats
    recharged: Ints  # the next battery, by the quanta left
    uniform: Floats  # U, by slot alone
    values: Floats  # W, by the quanta left
    penalty: Floats  # Φ, by the battery
    initial: Ints  # the first batteries, by user alone


class _Work(NamedTuple):
    before: Floats  # [slot, user, battery]: the best that the earlier slots earn on the way there
    after: Floats  # and the best that this slot and the later ones earn from there
    earned: Floats  # [user, move], in this slot and before any multiplier
    left: Array  # [move]: the quanta left, given this slot's U
    slot: SlotWork
    # The rest is room for one user at a time.
    paid: Floats  # [choice]
    by_left: Floats
    by_move: Floats
    sums: Floats  # for `_best_by`


class Dual:
    """One episode's dual function, at multipliers that start at 0."""

    def __init__(self, rules: Rules, modes: Modes, moves: Moves, episode: KnownEpisode) -> None:
        slots, users, charges = episode.penalty.shape
        by_mode, choices, count = (slots, len(modes.active)), modes.first[-1], len(moves.choice)
        self.multipliers = Multipliers(
            np.zeros(by_mode), np.zeros(by_mode), np.zeros((*by_mode, users))
        )
        self._problem = rules, modes, moves, episode
        self._work = _Work(
            before=np.full((slots + 1, users, charges), -np.inf),
            after=np.zeros((slots + 1, users, charges)),
            earned=np.empty((users, count)),
            left=np.empty(count, np.uint32),
            paid=np.empty(choices),
            by_left=np.empty(charges),
            by_move=np.empty(count),
            sums=np.empty(max(choices, charges)),
            slot=SlotWork(
                np.empty((users, choices)), np.empty(users), np.empty(users), np.empty(users + 1)
            ),
        )
        self._work.before[0, range(users), episode.initial] = 0

    def descend(self, temperatures: Floats) -> None:
        """Improve the multipliers, with a sweep at each temperature."""
        for number, temperature in enumerate(temperatures):
            self._sweep(temperature, forward=number % 2 == 0, improve=True)

    def value(self) -> float:
        """The bound that the present multipliers give, without the penalties' constant."""
        rules, modes, _, episode = self._problem
        self._sweep(0.0, forward=False, improve=False)
        users = self._work.after[0, range(len(episode.initial)), episode.initial].sum()
        return float(users) + station_optimum(rules, modes, self.multipliers)

    def _sweep(self, temperature: float, forward: bool, improve: bool) -> None:
        _sweep(*self._problem, self.multipliers, self._work, temperature, forward, improve)


@helper
def _best_by(values: Floats, groups: Array, temperature: float, best: Floats, sums: Floats) -> None:
    """The log-sum-exp of the values in each group, or −∞ if it has none."""
    best[:], sums[:] = -np.inf, 0.0
    for item in range(len(values)):
        best[groups[item]] = max(best[groups[item]], values[item])
    for item in range(len(values)):
        shortfall = best[groups[item]] - values[item]
        if shortfall < NEGLIGIBLE * temperature:
            sums[groups[item]] += soft_weight(shortfall, temperature)
    for group in range(len(best)):
        if sums[group] > 1:
            best[group] += temperature * math.log(sums[group])


@helper
def _find_rates_alone(rules: Rules, modes: Modes, h: float, rates: Floats) -> None:
    """The throughput of each choice in which the user is the only active one, and else 0."""
    rates[:] = 0.0
    for mode in range(len(modes.active)):
        if modes.active[mode] == 1:
            airtime, out = modes.airtime_ms[mode], modes.first[mode]
            silent, on_air = modes.free_silent[mode], modes.free_on_air[mode]
            for sent in range(modes.first[mode + 1] - out - 1):
                rates[out + 1 + sent] = throughput(rules, airtime, h * sent, silent, on_air)


@helper
def _find_earnings(
    rules: Rules, modes: Modes, moves: Moves, episode: KnownEpisode, slot: int, work: _Work
) -> None:
    for move in range(len(work.left)):
        free = episode.uniform[slot] < moves.free[move]
        work.left[move] = moves.left_if_free[move] if free else moves.left_if_busy[move]
    for user in range(len(work.earned)):
        values, penalty = episode.values[slot, user], episode.penalty[slot, user]
        earned, g = work.earned[user], episode.g[slot, user]
        _find_rates_alone(rules, modes, episode.h[slot, user], work.paid)
        for move in range(len(earned)):
            charged = moves.charge[move] * g + penalty[moves.battery[move]]
            earned[move] = work.paid[moves.choice[move]] + value_left(moves, move, values) - charged


@helper
def _look_ahead(episode: KnownEpisode, slot: int, user: int, work: _Work) -> None:
    """Fill `by_left` with the best that the later slots earn, after this slot's harvest."""
    for left in range(len(work.by_left)):
        work.by_left[left] = work.after[slot + 1, user, episode.recharged[slot, user, left]]


@helper
def _find_worth(
    modes: Modes, moves: Moves, episode: KnownEpisode, slot: int, temperature: float, work: _Work
) -> None:
    for user in range(len(work.earned)):
        before, earned, worth = work.before[slot, user], work.earned[user], work.slot.worth[user]
        _look_ahead(episode, slot, user, work)
        for move in range(len(earned)):
            ahead = work.by_left[work.left[move]]
            work.by_move[move] = before[moves.battery[move]] + earned[move] + ahead
        _best_by(work.by_move, moves.choice, temperature, worth, work.sums)
        sitting_out = worth[0]  # which is always possible
        for choice in range(len(worth)):
            worth[choice] = max(worth[choice] - sitting_out, modes.worst)


@kernel
def _sweep(
    rules: Rules,
    modes: Modes,
    moves: Moves,
    episode: KnownEpisode,
    multipliers: Multipliers,
    work: _Work,
    temperature: float,
    forward: bool,
    improve: bool,
) -> None:
    """Renew `before` on the way forward, or `after` on the way back."""
    slots, users = episode.h.shape
    by_move, by_left, paid, sums = work.by_move, work.by_left, work.paid, work.sums
    for step in range(slots):
        slot = step if forward else slots - 1 - step
        _find_earnings(rules, modes, moves, episode, slot, work)
        if improve:
            _find_worth(modes, moves, episode, slot, temperature, work)
            improve_slot(rules, modes, episode.h[slot], slot, multipliers, temperature, work.slot)
        for user in range(users):
            find_pay(rules, modes, episode.h[slot, user], slot, user, multipliers, paid)
            earned, before = work.earned[user], work.before[slot, user]
            if forward:
                for move in range(len(by_move)):
                    now = earned[move] + paid[moves.choice[move]]
                    by_move[move] = before[moves.battery[move]] + now
                _best_by(by_move, work.left, temperature, by_left, sums)
                recharged = episode.recharged[slot, user]
                _best_by(by_left, recharged, temperature, work.before[slot + 1, user], sums)
            else:
                _look_ahead(episode, slot, user, work)
                for move in range(len(by_move)):
                    now = earned[move] + paid[moves.choice[move]]
                    by_move[move] = now + by_left[work.left[move]]
                _best_by(by_move, moves.battery, temperature, work.after[slot, user], sums)
