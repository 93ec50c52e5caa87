"""Lays out the table of a quantity over just the parts of the state that it reads."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import StateAxes
from crmac_baselines.solver.tables.distinct_actions import MoveList, Pairs
from crmac_baselines.solver.tables.pu_states import PuStates
from crmac_gym.model.parts import LAST_PU
from crmac_gym.model.slot_inputs import ActionReader, SlotInputs
from crmac_gym.support.arrays import Array, Ints


class Lookup(NamedTuple):
    """A value lies at `table[by_core[core] + by_pair[pair], by_g[g] + by_h[h]]`."""

    by_core: Ints
    by_pair: Ints
    by_g: Ints
    by_h: Ints
    table: Array


class Cases:
    """The rows and columns of a table, for so many `moves` and `pairs`.

    A row is a move with the values that are read of the core, and a column those of the channel. A
    table that reads the batteries has `Pairs` in place of moves. Making one allocates nothing, so
    `Size` uses it too.
    """

    def __init__(self, axes: StateAxes, reads: Collection[str], moves: int, pairs: int) -> None:
        self._axes, self.reads, self.by_battery = axes, frozenset(reads), "b" in reads
        self.core = axes.core.without(LAST_PU, "b").only(reads)
        self.channel = axes.channel.only(reads)
        self.per_core = pairs if self.by_battery else moves
        self.rows, self.columns = self.core.count * self.per_core, self.channel.count
        self.count = self.rows * self.columns

    def lookup(self, table: Array, pairs: Pairs, copy_of: Ints) -> Lookup:
        """For a table that repeats its rows, with the copy `copy_of[state]` for each PU state."""
        axes = self._axes
        pu_state = axes.core.numbers_in(axes.core.only([LAST_PU]))
        return Lookup(
            by_core=copy_of[pu_state] * self.rows + axes.core.numbers_in(self.core) * self.per_core,
            by_pair=np.arange(len(pairs.move)) if self.by_battery else pairs.move,
            by_g=axes.g.numbers_in(self.channel),
            by_h=axes.h.numbers_in(self.channel),
            table=table,
        )

    def rows_in(self, other: Cases, pairs: Pairs) -> Ints:
        """Each row's place in a table that reads no more than this one."""
        own = np.arange(self.per_core) if self.by_battery == other.by_battery else pairs.move
        return np.add.outer(self.core.numbers_in(other.core) * other.per_core, own).ravel()


class CaseReader:
    """Says what formulas read in the cases of any table of one scenario."""

    def __init__(self, pu: PuStates, axes: StateAxes, moves: MoveList, pairs: Pairs | None) -> None:
        self._batteries, self._pairs = axes.batteries, pairs
        self._action_reader, self._action_table = ActionReader(pu.scenario), pu.action_table
        self._action, self._active, self._energy = (np.ascontiguousarray(x.T) for x in moves[:3])

    def moves_in(self, cases: Cases, rows: Ints) -> Ints:
        own = rows % cases.per_core
        return self._pairs.move[own] if cases.by_battery and self._pairs else own

    def inputs(self, cases: Cases, rows: Ints, columns: Ints) -> SlotInputs:
        """For cases that are given by a row and a column each."""
        core, move = np.divmod(rows, cases.per_core)
        given: dict[str, Array] = cases.core.values_at(core) | cases.channel.values_at(columns)
        if cases.by_battery and self._pairs:
            given |= self._batteries.values_at(self._pairs.battery[move])
            move = self._pairs.move[move]
        given |= {"a": self._active.take(move, axis=1), "_planned": self._energy.take(move, axis=1)}
        return self.of_actions(self._action.take(move, axis=1).astype(np.int64), given)

    def of_actions(self, actions: Ints, given: Mapping[str, Array]) -> SlotInputs:
        """For actions by [entry, case]."""
        return SlotInputs(self._action_reader, self._action_table, actions, given)
