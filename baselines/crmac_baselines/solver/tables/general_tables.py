"""The tables of the general case, where rewards and the next core may depend on the whole state."""

import math
from collections import deque
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.allowed import Allowed, without_formula
from crmac_baselines.solver.tables.axes import Axes, StateAxes
from crmac_baselines.solver.tables.cases import CaseReader, Cases, Lookup
from crmac_baselines.solver.tables.distinct_actions import MoveList, Pairs
from crmac_baselines.solver.tables.formula_tables import FormulaTabulator
from crmac_baselines.solver.tables.pu_states import PuStates
from crmac_baselines.solver.tables.separability import (
    events_of_the_core,
    read_by_tables,
    rules_of_the_core,
)
from crmac_gym import Scenario
from crmac_gym.formulas.symbols import Symbol, apply
from crmac_gym.model.parts import Part
from crmac_gym.model.payoff import FIGURES, OUTCOMES, Payoff
from crmac_gym.model.slot import SlotSymbols, events_behind, inputs_behind, probability_of
from crmac_gym.support.arrays import Array, Ints


class GeneralTables(NamedTuple):
    """An outcome is one of `OUTCOMES`, and within it one way that `events_of_the_core` turn out."""

    throughput: Lookup  # expected
    cost: Lookup  # expected
    probability: Lookup  # with a last axis for the outcome
    shift: Lookup  # likewise: what the outcome adds to the core's number
    taken: Lookup  # this and the next are those of `Allowed`
    first_action: Lookup


class TableShape(NamedTuple):
    """One PU state's part of a table. `Size` counts the same that `general_tables` allocates."""

    cases: Cases
    last_axes: tuple[int, ...] = ()
    kind: type = np.float64

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cases.rows, self.cases.columns, *self.last_axes

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.kind).itemsize


def table_shapes(
    scenario: Scenario, axes: StateAxes, moves: int, pairs: int
) -> dict[str, TableShape]:
    """For the first four of the `GeneralTables`."""
    cases = {name: Cases(axes, x, moves, pairs) for name, x in read_by_tables(scenario).items()}
    outcomes = (len(OUTCOMES) * Axes(events_of_the_core(scenario)).count,)
    return {
        "throughput": TableShape(cases["throughput"]),
        "cost": TableShape(cases["cost"]),
        "probability": TableShape(cases["probability"], outcomes),
        "shift": TableShape(cases["shift"], outcomes, np.int32),
    }


def general_tables(
    pu: PuStates, axes: StateAxes, moves: MoveList, pairs: Pairs, pu_shift: Ints
) -> GeneralTables:
    """`pu_shift` is what the PU's next state adds, and broadcasts to [PU state, move, outcome]."""
    scenario, reader, allowed = pu.scenario, CaseReader(pu, axes, moves, pairs), None
    if scenario.allowed_formula is not None:
        allowed = Allowed(scenario, axes, reader, len(moves.action), pairs)
    tabulator = FormulaTabulator(pu, moves, reader, allowed)
    shapes = table_shapes(scenario, axes, len(moves.action), len(pairs.move))
    for event in _unread_events(scenario):  # the env draws it all the same, and checks it
        name = probability_of(event)
        cases = Cases(axes, inputs_behind(scenario, name), len(moves.action), len(pairs.move))
        deque(tabulator.by_outcome(partial(_summed, name), [name], cases), maxlen=0)
    pu_shift = np.broadcast_to(pu_shift, tabulator.probabilities.shape)
    tables = {
        "throughput": tabulator.means("_throughput", shapes["throughput"].cases),
        "cost": tabulator.means("_cost", shapes["cost"].cases),
        "probability": _probabilities(scenario, tabulator, shapes["probability"]),
        "shift": _shifts(scenario, axes.core, tabulator, shapes["shift"], pu_shift),
    }
    lookups = {
        name: shapes[name].cases.lookup(x.reshape(-1, *x.shape[2:]), pairs, np.arange(len(pu)))
        for name, x in tables.items()
    }
    if allowed is None:
        return GeneralTables(
            **lookups, taken=without_formula(axes), first_action=without_formula(axes)
        )
    return GeneralTables(**lookups, taken=allowed.taken, first_action=allowed.first_action)


def _unread_events(scenario: Scenario) -> list[str]:
    read = events_behind(scenario, *FIGURES, *rules_of_the_core(scenario))
    return [name for name in scenario.events if all(name != event.name for event in read)]


def _summed(name: str, slot: SlotSymbols) -> list[Symbol]:
    return [apply(slot.builder, "sum", slot[name])]


def _probabilities(scenario: Scenario, tabulator: FormulaTabulator, shape: TableShape) -> Array:
    events, of_sensing = events_of_the_core(scenario), tabulator.probabilities
    if not events:
        return of_sensing.reshape(len(of_sensing), *shape.shape)
    table: Array = np.zeros((len(of_sensing), *shape.shape), shape.kind)
    names = [probability_of(event.name) for event in events]
    for rows, moves, values in tabulator.by_outcome(
        lambda slot: [weight for _, weight in slot.by_events(events)], names, shape.cases
    ):
        joint = np.einsum("kerc,srk->srcke", values, of_sensing[:, moves])
        table[:, rows] = joint.reshape(*joint.shape[:3], -1)
    return table


def _shifts(
    scenario: Scenario, core: Axes, tabulator: FormulaTabulator, shape: TableShape, pu_shift: Ints
) -> Array:
    events, changed = events_of_the_core(scenario), Payoff(scenario).changed_parts

    def shifts(slot: SlotSymbols) -> list[Symbol]:
        return [
            apply(slot.builder, "where", weight, _shift(core, changed, given_events), 0.0)
            for given_events, weight in slot.by_events(events)
        ]

    table: Array = np.zeros((len(pu_shift), *shape.shape), shape.kind)
    for rows, moves, values in tabulator.by_outcome(
        shifts, rules_of_the_core(scenario), shape.cases
    ):
        total = values.transpose(2, 3, 0, 1) + pu_shift[:, moves, None, :, None]
        table[:, rows] = total.reshape(*total.shape[:3], -1)
    return table


def _shift(core: Axes, changed: tuple[Part, ...], slot: SlotSymbols) -> Symbol:
    """What the slot's changes to the carried parts add to the core's number."""
    changes = {"b": -slot["_spent"]} | {x.name: slot[x.rule] - slot.input(x.name) for x in changed}
    terms = []
    for name, change in changes.items():
        strides = core.strides[core.where[name]].tolist()
        weights = strides[0] if len(strides) == 1 else apply(slot.builder, "list", *strides)
        terms.append(apply(slot.builder, "sum", weights * change))
    return reduce(add, terms)
