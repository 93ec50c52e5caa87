"""A scenario's slot, tabulated from the env's own rules for the exact methods.

Batteries, actions and each of the g and h vectors are numbered in C order, and the *channel* is
g × (number of h vectors) + h. A *move* is what an action comes to once the batteries have clipped
it: a sensing time, who takes part, and the energy that each would send. Nothing here depends on
the price.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.limits import interchangeable_users
from crmac_gym import Levels, Scenario
from crmac_gym.kernels import helper, kernel
from crmac_gym.rules import (
    Menu,
    Rules,
    cost,
    free_chances,
    recharge,
    sendable,
    takes_part,
    throughput,
)
from crmac_gym.spaces.states import level_values
from crmac_gym.support.arrays import Array, Bools, Floats, Ints


class Moves(NamedTuple):
    free: Floats  # the chance that the channel is found free
    drop_if_busy: Ints  # by how much the battery's number falls
    drop_if_free: Ints
    throughput: Floats  # [h, move], expected
    cost: Floats  # [g, move], expected


class Options(NamedTuple):
    """The distinct moves of each battery, in `starts[battery]:starts[battery + 1]`."""

    starts: Ints
    move: Array
    action: Array  # the first action that makes the move


class Gains(NamedTuple):
    """Every vector of the users' levels of one gain."""

    values: Floats  # [vector, user]
    probabilities: Floats

    @classmethod
    def of(cls, laws: Sequence[Levels]) -> Gains:
        chances = reduce(np.multiply.outer, [law.probabilities for law in laws])
        return cls(level_values(laws, _all_points(chances.shape)), chances.flatten())


@helper
def continuation(moves: Moves, move: int, battery: int, values: Floats) -> float:
    """The mean of post-decision `values` over the detectors' verdict."""
    free: float = moves.free[move]
    if_free: float = values[battery - moves.drop_if_free[move]]
    if_busy: float = values[battery - moves.drop_if_busy[move]]
    return free * if_free + (1 - free) * if_busy


class Tables:
    """`move_of[battery, action]`, `moves`, `options`, and the laws of gains and harvests.

    With `all_sense`, `options` leaves out the actions in which a user chooses to sit out.
    """

    def __init__(self, scenario: Scenario, all_sense: bool = False) -> None:
        users, levels = scenario.n_users, scenario.capacity + 1
        self.scenario, self.rules, menu = scenario, Rules.of(scenario), Menu.of(scenario)
        self.symmetric = interchangeable_users(scenario)
        self.g, self.h = Gains.of(scenario.per_user("g")), Gains.of(scenario.per_user("h"))
        self.batteries = _all_points((levels,) * users)
        self.strides = levels ** np.arange(users - 1, -1, -1)
        self.start = int(self.strides @ scenario.initial_quanta)
        self.actions = _all_points((len(menu.sensing), *[menu.request.shape[1]] * users))

        self.tau, energy, self.move_of, first = _enumerate_moves(menu, users, levels, all_sense)
        self.part = energy >= 0  # [move, user]
        self.moves = self._tabulate(menu, self.tau, self.part, np.maximum(energy, 0))
        listed = np.flatnonzero(first)
        self.options = Options(
            starts=np.searchsorted(listed, np.arange(len(first) + 1) * len(self.actions)),
            move=self.move_of.ravel()[listed],
            action=listed % len(self.actions),
        )
        self._harvests = [
            (levels_reached(self.rules, law.values), law.probabilities)
            for law in scenario.per_user("harvest_uj")
        ]

    def before_harvest(self, values: Floats) -> Floats:
        """Post-decision values from those at the start of the next slot (batteries last)."""
        for stride, (reached, chances) in zip(self.strides, self._harvests, strict=True):
            after = values.reshape(-1, len(reached), stride)
            before = np.zeros_like(after)
            _average_over_harvest(reached, chances, after, before)
            values = before.reshape(values.shape)
        return values

    def after_harvest(self, mass: Floats) -> Floats:
        """The next slot's battery distribution from the post-decision one."""
        for stride, (reached, chances) in zip(self.strides, self._harvests, strict=True):
            before = mass.reshape(-1, len(reached), stride)
            after = np.zeros_like(before)
            for level, chance in zip(reached.T, chances, strict=True):
                np.add.at(after.swapaxes(0, 1), level, chance * before.swapaxes(0, 1))
            mass = after.ravel()
        return mass

    def _tabulate(self, menu: Menu, tau: Ints, part: Bools, energy: Ints) -> Moves:
        drop_if_busy = (part * menu.sensing[tau, None]).astype(np.int64) @ self.strides
        moves = Moves(
            free=np.empty(len(tau)),
            drop_if_busy=drop_if_busy,
            drop_if_free=drop_if_busy + energy @ self.strides,
            throughput=np.empty((len(self.h.values), len(tau))),
            cost=np.empty((len(self.g.values), len(tau))),
        )
        _fill_moves(self.rules, menu, tau, part, energy, self.g.values, self.h.values, moves)
        return moves


def levels_reached(rules: Rules, harvests_uj: Floats) -> Ints:
    """One user's next battery, by [quanta left, harvest]."""
    reached = np.empty((int(rules.capacity) + 1, len(harvests_uj)), dtype=np.int64)
    _recharge_levels(rules, np.array(harvests_uj), reached)
    return reached


def _all_points(shape: tuple[int, ...]) -> Ints:
    return np.ascontiguousarray(np.indices(shape).reshape(len(shape), -1).T)


def _enumerate_moves(
    menu: Menu, users: int, levels: int, all_sense: bool
) -> tuple[Ints, Ints, Array, Bools]:
    """Each move's τ and energies (−1 sits out); each [battery, action]'s move, and if it is new."""
    sent = np.empty((len(menu.sensing), levels, menu.request.shape[1]), dtype=np.int64)
    _clip_requests(menu, sent)
    taus, energies, moves, firsts, count = [], [], [], [], 0
    for tau, own in enumerate(sent):
        distinct = np.unique(own)
        own_move = np.searchsorted(distinct, own).astype(np.int32)
        # Energies rise with u, so a repeat follows what it repeats.
        own_first = np.diff(own, prepend=-2) != 0
        if all_sense:
            own_first[:, :2] = False, True
        move, first = own_move, own_first
        for _ in range(users - 1):
            shape = (len(move) * levels, -1)
            move = (move[:, None, :, None] * len(distinct) + own_move[:, None]).reshape(shape)
            first = (first[:, None, :, None] & own_first[:, None]).reshape(shape)
        energies.append(distinct[_all_points((len(distinct),) * users)])
        taus.append(np.full(len(energies[-1]), tau))
        moves.append(move + count)
        firsts.append(first)
        count += len(energies[-1])
    return np.concatenate(taus), np.concatenate(energies), np.hstack(moves), np.hstack(firsts)


@kernel
def _clip_requests(menu: Menu, sent: Ints) -> None:
    for tau, battery, choice in np.ndindex(sent.shape):
        joins = takes_part(choice, battery, menu.sensing[tau])
        energy = sendable(menu.request[tau, choice], battery, menu.sensing[tau])
        sent[tau, battery, choice] = energy if joins else -1


@kernel
def _recharge_levels(rules: Rules, harvests_uj: Floats, reached: Ints) -> None:
    for left in range(len(reached)):
        for harvest, harvest_uj in enumerate(harvests_uj):
            reached[left, harvest] = recharge(rules, left, harvest_uj)


@helper
def _dot(energy: Ints, gains: Floats) -> float:
    total = 0.0
    for user in range(len(energy)):
        total += energy[user] * gains[user]
    return total


@kernel
def _fill_moves(
    rules: Rules,
    menu: Menu,
    tau: Ints,
    part: Bools,
    energy: Ints,
    g: Floats,
    h: Floats,
    moves: Moves,
) -> None:
    for move in range(len(tau)):
        idle, active = free_chances(rules, menu, tau[move], part[move])
        airtime, sent = menu.airtime_ms[tau[move]], energy[move]
        moves.free[move] = idle + active
        for row in range(len(h)):
            signal = _dot(sent, h[row])
            moves.throughput[row, move] = throughput(rules, airtime, signal, idle, active)
        for row in range(len(g)):
            moves.cost[row, move] = cost(rules, _dot(sent, g[row]), idle, active)


@kernel
def _average_over_harvest(reached: Ints, chances: Floats, after: Floats, before: Floats) -> None:
    for outer, left, harvest in np.ndindex((len(after), len(reached), len(chances))):
        source = after[outer, reached[left, harvest]]
        for inner in range(len(source)):
            before[outer, left, inner] += chances[harvest] * source[inner]
