"""Lists every reachable state in batches, and asks a Markov policy what it does in each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import Policy
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import (
    figures_of,
    locate,
    move_made,
    move_value,
    outcome_at,
    outcome_count,
    outcomes_of,
)
from crmac_baselines.solver.tables.tables import MoveIndex, Moves, Tables
from crmac_baselines.solver.tables.transitions import Gains
from crmac_baselines.support.threads import in_order
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.spaces.layout import Layout, decision_epochs
from crmac_gym.spaces.observations import ObservationCodec
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints

_MOST_PROBABILITIES = 1 << 20  # in one answer from a randomised policy


class StateBatch(NamedTuple):
    """A batch of states of one slot, and what the policy does in each."""

    slot: int
    states: Floats  # rows of `States`
    core: Ints
    context: Ints
    g: Ints
    h: Ints
    mass: Floats  # the probability of being there
    actions: Ints  # [state, k], flat; one row may stand for all
    probabilities: Floats  # [state, k]


@helper
def action_in(batch: StateBatch, state: int, k: int) -> int:
    action: int = batch.actions[min(state, len(batch.actions) - 1), k]
    return action


class Flows(NamedTuple):
    """The mass that goes from flat cells to post-decision ones."""

    before: Ints
    after: Ints
    mass: Floats


class StateEnumerator:
    def __init__(self, policy: Policy, tables: Tables) -> None:
        self._policy, self._tables, scenario = policy, tables, tables.scenario
        self.states_per_cell = tables.g.members.shape[1] * tables.h.members.shape[1]
        self._size = policy.states_at_a_time
        if policy.randomised:
            self._size = int(np.clip(_MOST_PROBABILITIES // len(tables.actions), 1, self._size))
        self._layout = layout = Layout.of(scenario)
        self._entries = (
            np.array(layout.places_of(tables.axes.g.parts)),
            np.array(layout.places_of(tables.axes.h.parts)),
        )
        codec = ObservationCodec(scenario, "multidiscrete")
        self._cores = codec.states_at(tables.points_of_cores()).rows
        self._places = np.zeros(len(self._cores), np.int64)  # where `flows` last listed each core

    def batches(self, slot: int, cells: Ints, mass: Floats) -> Iterator[StateBatch]:
        """The states of these flat cells in order. `mass` has each cell's probability."""
        tables, layout = self._tables, self._layout
        total, slots_left = (
            len(cells) * self.states_per_cell,
            decision_epochs(tables.scenario) - slot,
        )

        def batch_from(first: int) -> StateBatch:
            count = min(self._size, total - first)
            states = States(np.empty((count, layout.width)), layout)
            indices, weights = np.empty((4, count), dtype=np.int64), np.empty(count)
            listed = self._cores, cells, mass, tables.g, tables.h, *self._entries
            _list_states(*listed, first, states.rows, indices, weights)
            states.slots_left[:] = slots_left
            core, context, g, h = indices
            taken = self._policy.weighted_actions(states)
            return StateBatch(slot, states.rows, core, context, g, h, weights, *taken)

        with self._policy.calling_threads() as threads:
            yield from in_order(batch_from, range(0, total, self._size), threads)

    def account(self, batch: StateBatch, rows: Ints, left: Floats, figures: Floats) -> None:
        """Add each state's mass to `left[row, core after the slot]`, and to `figures[row]` its
        throughput and cost."""
        _account(*self._tables.for_kernels, batch, rows, left, figures)

    def flows(self, batch: StateBatch, figures: Floats) -> Flows:
        """`account` as a list, with no row of all cores. It adds to `figures[core, context]`."""
        tables, cores = self._tables, len(self._cores)
        cells = len(batch.mass) // self.states_per_cell + 2
        most = min(
            batch.probabilities.size * outcome_count(tables.moves, tables.general), cells * cores
        )
        flows = Flows(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most))
        count = _list_flows(*tables.for_kernels, batch, self._places, flows, figures)
        return Flows._make(column[:count].copy() for column in flows)

    def state_values(self, batch: StateBatch, price: float, ahead: Floats) -> Floats:
        """The policy's mean reward in each state, plus that of `ahead[core, context]` after it."""
        tables, values = self._tables, np.empty(len(batch.mass))
        _state_values(*tables.for_kernels, float(price), ahead, batch, values)
        return values


@kernel
def _list_states(
    cores: Floats,
    cells: Ints,
    mass: Floats,
    g: Gains,
    h: Gains,
    g_entries: Ints,
    h_entries: Ints,
    first: int,
    rows: Floats,
    indices: Ints,
    weights: Floats,
) -> None:
    (g_contexts, g_each), (h_contexts, h_each) = g.members.shape, h.members.shape
    at_cell, channel = divmod(first, g_each * h_each)
    next_g, next_h = divmod(channel, h_each)
    core = context = g_context = h_context = -1
    for state in range(len(rows)):
        if core < 0:
            core, context = divmod(cells[at_cell], g_contexts * h_contexts)
            g_context, h_context = divmod(context, h_contexts)
        at_g, at_h = g.members[g_context, next_g], h.members[h_context, next_h]
        indices[0, state], indices[1, state] = core, context
        indices[2, state], indices[3, state] = at_g, at_h
        weights[state] = mass[at_cell] * g.probabilities[at_g] * h.probabilities[at_h]
        row = rows[state]
        for entry in range(len(row)):
            row[entry] = cores[core, entry]
        for axis, entry in enumerate(g_entries):
            row[entry] = g.values[at_g, axis]
        for axis, entry in enumerate(h_entries):
            row[entry] = h.values[at_h, axis]
        next_h += 1
        if next_h == h_each:
            next_h, next_g = 0, next_g + 1
        if next_g == g_each:
            next_g, at_cell, core = 0, at_cell + 1, -1


@kernel
def _account(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    batch: StateBatch,
    rows: Ints,
    left: Floats,
    figures: Floats,
) -> None:
    for state in range(len(batch.mass)):
        at, row = locate(general, batch.core[state], batch.g[state], batch.h[state]), rows[state]
        throughput = cost = 0.0
        for k in range(batch.actions.shape[1]):
            action = action_in(batch, state, k)
            move = move_made(general, index, at, action)
            mass = batch.mass[state] * batch.probabilities[state, k]
            gained, charged = figures_of(moves, general, at, move)
            throughput += mass * gained
            cost += mass * charged
            outcomes = outcomes_of(general, at, move)
            for outcome in range(outcome_count(moves, general)):
                probability, shift = outcome_at(moves, general, outcomes, outcome)
                left[row, at.core + shift] += mass * probability
        figures[row, 0] += throughput
        figures[row, 1] += cost


@kernel
def _list_flows(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    batch: StateBatch,
    places: Ints,
    flows: Flows,
    figures: Floats,
) -> int:
    """The states of a cell come together, and share one entry for each core that they lead to."""
    count, contexts = 0, figures.shape[1]
    for state in range(len(batch.mass)):
        core, context = batch.core[state], batch.context[state]
        at = locate(general, core, batch.g[state], batch.h[state])
        cell = core * contexts + context
        for k in range(batch.actions.shape[1]):
            action = action_in(batch, state, k)
            move = move_made(general, index, at, action)
            mass = batch.mass[state] * batch.probabilities[state, k]
            throughput, cost = figures_of(moves, general, at, move)
            figures[core, context, 0] += mass * throughput
            figures[core, context, 1] += mass * cost
            outcomes = outcomes_of(general, at, move)
            for outcome in range(outcome_count(moves, general)):
                probability, shift = outcome_at(moves, general, outcomes, outcome)
                share = mass * probability
                if share == 0:
                    continue
                following = core + shift
                place, after = places[following], following * contexts + context
                if place >= count or flows.before[place] != cell or flows.after[place] != after:
                    place, places[following] = count, count
                    flows.before[place], flows.after[place], flows.mass[place] = cell, after, 0.0
                    count += 1
                flows.mass[place] += share
    return count


@kernel
def _state_values(
    moves: Moves,
    general: GeneralTables | None,
    index: MoveIndex,
    price: float,
    ahead: Floats,
    batch: StateBatch,
    values: Floats,
) -> None:
    for state in range(len(values)):
        at, total = locate(general, batch.core[state], batch.g[state], batch.h[state]), 0.0
        later = ahead[:, batch.context[state]]
        for k in range(batch.actions.shape[1]):
            action = action_in(batch, state, k)
            move = move_made(general, index, at, action)
            value = move_value(moves, general, price, later, at, move)
            total += batch.probabilities[state, k] * value
        values[state] = total
