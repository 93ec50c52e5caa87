"""The tables of the general case, where rewards and the next core may depend on the whole state."""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import Axes, StateAxes
from crmac_baselines.solver.tables.cases import Cases, Lookup
from crmac_baselines.solver.tables.distinct_actions import Pairs
from crmac_baselines.solver.tables.formula_tables import FormulaTabulator
from crmac_baselines.solver.tables.separability import read_by_tables
from crmac_gym import Scenario
from crmac_gym.formulas.symbols import Symbol, apply
from crmac_gym.model.parts import Part
from crmac_gym.model.payoff import OUTCOMES, Payoff
from crmac_gym.model.slot import SlotSymbols
from crmac_gym.support.arrays import Array, Ints

_SHIFT = np.int32


class GeneralTables(NamedTuple):
    throughput: Lookup  # expected
    cost: Lookup  # expected
    probability: Lookup  # with a last axis for the outcome
    shift: Lookup  # likewise: what the outcome adds to the core's number


def cases_of_tables(
    scenario: Scenario, axes: StateAxes, moves: int, pairs: int
) -> dict[str, Cases]:
    """The layout of each of the `GeneralTables`."""
    return {name: Cases(axes, x, moves, pairs) for name, x in read_by_tables(scenario).items()}


def bytes_per_case(table: str, outcomes: int) -> int:
    by_outcome = {"probability": np.float64().nbytes, "shift": _SHIFT().nbytes}
    return by_outcome[table] * outcomes if table in by_outcome else np.float64().nbytes


def general_tables(
    scenario: Scenario, axes: StateAxes, tabulator: FormulaTabulator, pairs: Pairs, pu_shift: Ints
) -> GeneralTables:
    """`pu_shift` is what each outcome adds for the PU, by [PU state, move, outcome]."""
    pu_states, moves, _ = pu_shift.shape
    cases = cases_of_tables(scenario, axes, moves, len(pairs.move))
    tables: dict[str, Array] = {
        x: tabulator.means(f"_{x}", cases[x]) for x in ("throughput", "cost")
    }
    tables["probability"] = np.ascontiguousarray(tabulator.probabilities[:, :, None])

    changed, own = Payoff(scenario).changed_parts, cases["shift"]
    tables["shift"] = np.zeros((pu_states, own.rows, own.columns, len(OUTCOMES)), _SHIFT)
    shift, rules = partial(_shift, axes.core, changed), [part.rule for part in changed]
    for rows, made, values in tabulator.by_outcome(shift, rules, own):
        tables["shift"][:, rows] = values.transpose(1, 2, 0) + pu_shift[:, made, None]
    return GeneralTables(
        **{
            name: cases[name].lookup(x.reshape(-1, *x.shape[2:]), pairs, np.arange(pu_states))
            for name, x in tables.items()
        }
    )


def _shift(core: Axes, changed: tuple[Part, ...], slot: SlotSymbols) -> Symbol:
    """What the slot's changes to the carried parts add to the core's number."""
    changes = {"b": -slot["_spent"]} | {x.name: slot[x.rule] - slot.input(x.name) for x in changed}
    terms = []
    for name, change in changes.items():
        strides = core.strides[core.where[name]].tolist()
        weights = strides[0] if len(strides) == 1 else apply(slot.builder, "list", *strides)
        terms.append(apply(slot.builder, "sum", weights * change))
    return reduce(add, terms)
