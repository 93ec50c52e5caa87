"""The tables of the general case, where rewards and the next core may depend on the whole state.

An *option* is one of the distinct moves of one core. Each table is looked up by option and gains,
and spans only the parts of the state that its formulas read.
"""

import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.distinct_actions import Pairs
from crmac_baselines.solver.tables.formula_tables import Columns, FormulaTabulator, Rows
from crmac_baselines.solver.tables.separability import Reads, read_by_figure, read_by_shift
from crmac_baselines.solver.tables.transitions import Gains, all_points, strides_of
from crmac_gym import Scenario
from crmac_gym.formulas.symbols import Symbol, apply
from crmac_gym.model.payoff import OUTCOMES
from crmac_gym.model.slot import SlotSymbols
from crmac_gym.scenario.fields import EFFECT_FIELDS, REWARD_FIELDS
from crmac_gym.support.arrays import Array, Ints


class Lookup(NamedTuple):
    """An option's value at gains g and h is `table[row[option], g * g_step + h * h_step]`."""

    row: Ints
    g_step: int
    h_step: int
    table: Array


class GeneralTables(NamedTuple):
    throughput: Lookup  # expected
    cost: Lookup  # expected
    shift: Lookup  # with a last axis for the outcome: what it adds to the core's number
    first_option: Ints  # [core]: the first option of the cores that differ only in batteries
    pair_of: Array  # [batteries, action]: the option, counted from there


def general_tables(
    scenario: Scenario, tabulator: FormulaTabulator, pairs: Pairs, pu_shift: Ints
) -> GeneralTables:
    """`pu_shift` is what each outcome adds for the PU, by [PU state, move, outcome]."""
    places, lookups = _Places(scenario, pairs, *pu_shift.shape[:2]), []
    for field in REWARD_FIELDS:
        reads = read_by_figure(scenario, field)
        table = tabulator.means(field, places.rows(reads), places.columns(reads))
        lookups.append(places.lookup(reads, table))

    reads = read_by_shift(scenario)
    rows, columns = places.rows(reads), places.columns(reads)
    shifts = np.empty((len(pu_shift), len(rows.move), len(columns.g), len(OUTCOMES)), np.int32)
    fields = scenario.own_rules(EFFECT_FIELDS)
    for own, values in tabulator.by_outcome(lambda x: _shift(scenario, x), fields, rows, columns):
        shifts[:, own] = values.transpose(1, 2, 0) + pu_shift[:, rows.move[own], None]
    throughput, cost = lookups
    return GeneralTables(
        throughput, cost, places.lookup(reads, shifts), places.first_option, pairs.pair_of
    )


def _shift(scenario: Scenario, slot: SlotSymbols) -> Symbol:
    """What the slot's changes to the queues and the batteries add to the core's number."""
    users, builder = scenario.n_users, slot.builder
    strides = strides_of([scenario.queue_size + 1] * users + [scenario.capacity + 1] * users)
    by_queue, by_battery = (apply(builder, "list", *own) for own in strides.reshape(2, -1).tolist())
    if scenario.slot_harvest_formula is None:
        charged = -slot["spent_quanta"]
    else:
        charged = slot["left_quanta"] - slot["battery"]
    return apply(builder, "sum", by_battery * charged - by_queue * slot["served"])


class _Places:
    """Lays out a table for what it reads: rows by [PU state, queues, move], and columns by [g, h].

    A table that reads the batteries has a row for each of the `Pairs`, in place of each move.
    """

    def __init__(self, scenario: Scenario, pairs: Pairs, pu_states: int, moves: int) -> None:
        users, self._moves = scenario.n_users, moves
        self._g, self._h = (Gains.of(scenario.per_user(name)).values for name in "gh")
        self._batteries = all_points((scenario.capacity + 1,) * users)
        self._queues = all_points((scenario.queue_size + 1,) * users)
        self._pair_battery, self._pair_move = pairs.battery, pairs.move
        harvests = math.prod(map(len, scenario.shown_harvests))
        self._option_axes = pu_states, harvests, len(self._queues), len(pairs.move)
        firsts = np.arange(0, math.prod(self._option_axes), len(pairs.move))
        self.first_option: Ints = firsts.repeat(len(self._batteries))

    def rows(self, reads: Reads) -> Rows:
        """Those of one PU state."""
        moves = self._pair_move if reads.b else np.arange(self._moves)
        queue, own = np.divmod(
            range(len(moves) * (len(self._queues) if reads.q else 1)), len(moves)
        )
        return Rows(
            move=moves[own],
            battery=self._batteries[self._pair_battery[own]] if reads.b else None,
            queue=self._queues[queue] if reads.q else None,
        )

    def columns(self, reads: Reads) -> Columns:
        g, h = self._g if reads.g else self._g[:1], self._h if reads.h else self._h[:1]
        return Columns(g.repeat(len(h), axis=0), np.tile(h, (len(g), 1)))

    def lookup(self, reads: Reads, table: Array) -> Lookup:
        """For a table by [PU state, row, column, …]."""
        state, _, queue, pair = np.indices(self._option_axes, sparse=True)
        moves, own = (pair.size, pair) if reads.b else (self._moves, self._pair_move[pair])
        row = state * table.shape[1] + queue * (moves if reads.q else 0) + own
        h_count = len(self._h) if reads.h else 1
        return Lookup(
            row=np.broadcast_to(row, self._option_axes).flatten(),
            g_step=h_count if reads.g else 0,
            h_step=1 if reads.h else 0,
            table=table.reshape(-1, *table.shape[2:]),
        )
