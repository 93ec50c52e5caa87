"""Tabulates `allowed_formula`: which action each one turns into, and so which moves are on offer.

Every other table is then by the move that is really made, and need not read what this formula does.
"""

from __future__ import annotations

import numpy as np

from crmac_baselines.solver.tables.axes import Axes, StateAxes
from crmac_baselines.solver.tables.cases import CaseReader, Cases, Lookup
from crmac_baselines.solver.tables.distinct_actions import Pairs
from crmac_gym import Scenario
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.compiling import kernel
from crmac_gym.model.parts import action_parts, owners_of
from crmac_gym.model.payoff import Payoff
from crmac_gym.model.slot import inputs_behind
from crmac_gym.support.arrays import Array, Bools, Ints

NOT_OFFERED = -1
ACTION = np.int32
_CASES_AT_A_TIME = 1 << 13


def cases_of_offers(scenario: Scenario, axes: StateAxes, moves: int, pairs: int) -> Cases:
    """The layout of `Allowed.first_action`. The batteries decide which move an action makes."""
    return Cases(axes, inputs_behind(scenario, "_allowed") | {"b"}, moves, pairs)


def axes_of_allowed(scenario: Scenario, axes: StateAxes) -> tuple[Axes, Axes, Axes]:
    """The layout of `Allowed.taken`: what is read of the core, the action, and the channel."""
    reads = inputs_behind(scenario, "_allowed")
    return axes.core.only(reads), Axes(action_parts(scenario)), axes.channel.only(reads)


class Allowed:
    """The tables of a scenario's `allowed_formula`.

    Attributes:
        taken: The flat action that each flat action turns into. It has actions in place of pairs.
        first_action: The first flat action that comes to each pair, or `NOT_OFFERED`.
    """

    def __init__(
        self, scenario: Scenario, axes: StateAxes, reader: CaseReader, moves: int, pairs: Pairs
    ) -> None:
        self._axes, self._counts, self._pairs = axes, (moves, len(pairs.move)), pairs
        core, actions, channel = axes_of_allowed(scenario, axes)
        taken = _actions_taken(scenario, reader, core, actions, channel)
        self.taken = Lookup(
            by_core=axes.core.numbers_in(core) * actions.count,
            by_pair=np.arange(actions.count),
            by_g=axes.g.numbers_in(channel),
            by_h=axes.h.numbers_in(channel),
            table=taken.reshape(-1, channel.count),
        )
        self._cases = cases = cases_of_offers(scenario, axes, *self._counts)
        first = np.full((cases.core.count, cases.per_core, cases.columns), NOT_OFFERED, ACTION)
        read = axes.core.only(cases.reads).numbers_in(core).reshape(cases.core.count, -1)
        _fill_first_actions(taken, read, pairs.pair_of, first)
        one_copy = np.zeros(axes.core.sizes[0], np.int64)
        self.first_action = cases.lookup(first.reshape(-1, cases.columns), pairs, one_copy)

    def offered_in(self, cases: Cases) -> tuple[Bools, Ints, Ints]:
        """Whether any state offers a case: a table, and each row's and column's place in it."""
        own, pairs = self._cases, self._pairs
        common = Cases(self._axes, own.reads & cases.reads, *self._counts)
        offered = np.zeros((common.rows, common.columns), np.bool_)
        places = own.rows_in(common, pairs), own.channel.numbers_in(common.channel)
        _mark_offered(self.first_action.table, *places, offered)
        return offered, cases.rows_in(common, pairs), cases.channel.numbers_in(common.channel)


def without_formula(axes: StateAxes) -> Lookup:
    """What stands in for either table where all is allowed. Its `table` is empty."""
    by_core, by_g, by_h = (np.zeros(own.count, np.int64) for own in axes)
    return Lookup(by_core, np.empty(0, np.int64), by_g, by_h, np.empty((0, 0), ACTION))


def _actions_taken(
    scenario: Scenario, reader: CaseReader, core: Axes, actions: Axes, channel: Axes
) -> Array:
    """By [core, action, channel]. Each entry of a user that is barred takes its first value."""
    payoff, points = Payoff(scenario), np.ascontiguousarray(actions.points().T)
    owned = np.equal.outer(range(scenario.n_users), np.array(owners_of(actions.parts)))
    users_part = (owned * actions.strides) @ points  # of an action's number, by [user, action]
    run, taken = (
        ArrayRunner(payoff.allowed),
        np.empty((core.count, actions.count, channel.count), ACTION),
    )
    for first in range(0, taken.size, _CASES_AT_A_TIME):
        cases = np.arange(first, min(first + _CASES_AT_A_TIME, taken.size))
        at_core, action, column = np.unravel_index(cases, taken.shape)
        given = core.values_at(at_core) | channel.values_at(column)
        inputs = reader.of_actions(points.take(action, axis=1), given)
        allowed = np.empty((scenario.n_users, len(cases)))
        if not run(inputs, allowed):
            payoff.explain_nan_in_allowed(inputs)
        barred = (allowed == 0) * users_part.take(action, axis=1)
        taken.ravel()[first : first + len(cases)] = action - barred.sum(axis=0)
    return taken


@kernel
def _fill_first_actions(taken: Array, read: Ints, pair_of: Array, first: Array) -> None:
    """`read` has the row of `taken` for each [row of `first`, batteries]."""
    for core, battery in np.ndindex(read.shape):
        for action in range(taken.shape[1] - 1, -1, -1):
            for column in range(taken.shape[2]):
                made = taken[read[core, battery], action, column]
                first[core, pair_of[battery, made], column] = action


@kernel
def _mark_offered(first_action: Array, rows: Ints, columns: Ints, offered: Bools) -> None:
    for row, column in np.ndindex(first_action.shape):
        offered[rows[row], columns[column]] |= first_action[row, column] != NOT_OFFERED
