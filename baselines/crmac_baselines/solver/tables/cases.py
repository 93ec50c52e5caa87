"""Lays out the table of a quantity over just the parts of the state that it reads."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import StateAxes
from crmac_baselines.solver.tables.distinct_actions import MoveList, Pairs
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import LAST_PU
from crmac_gym.model.slot_inputs import SlotInputs
from crmac_gym.support.arrays import Array, Ints


class Lookup(NamedTuple):
    """A value lies at `table[by_core[core] + by_pair[pair], by_g[g] + by_h[h]]`."""

    by_core: Ints
    by_pair: Ints
    by_g: Ints
    by_h: Ints
    table: Array


class Cases:
    """A table has a row for each [part of the core that is read, move], and a column for each
    part of the channel that is read. One that reads the batteries has `Pairs` in place of moves.

    `moves` and `pairs` are their numbers. Making one allocates nothing, so `Size` uses it too.
    """

    def __init__(self, axes: StateAxes, reads: Collection[str], moves: int, pairs: int) -> None:
        self._axes, self.by_battery = axes, "b" in reads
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


class CaseReader:
    """Says what formulas read in the cases of any table of one scenario."""

    def __init__(
        self, axes: StateAxes, action_table: ActionTable, moves: MoveList, pairs: Pairs | None
    ) -> None:
        self._batteries, self._action_table = axes.batteries, action_table
        self._moves, self._pairs = moves, pairs

    def moves_in(self, cases: Cases, rows: Ints) -> Ints:
        own = rows % cases.per_core
        return self._pairs.move[own] if cases.by_battery and self._pairs else own

    def inputs(self, cases: Cases, rows: Ints, columns: Ints) -> SlotInputs:
        """For cases that are given by a row and a column each."""
        core, own = np.divmod(rows, cases.per_core)
        inputs = self._moves.inputs(self._action_table, self.moves_in(cases, rows))
        inputs.given |= cases.core.values_at(core) | cases.channel.values_at(columns)
        if cases.by_battery and self._pairs:
            inputs.given |= self._batteries.values_at(self._pairs.battery[own])
        return inputs
