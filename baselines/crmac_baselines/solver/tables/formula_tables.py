"""Works out a quantity of the formulas for every move, in the states that it can tell apart."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.tables.pu_states import PuStates
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.payoff import OUTCOMES, POSSIBLE_INPUTS, Payoff, SlotQuantity
from crmac_gym.model.slot import PlannedSlots
from crmac_gym.support.arrays import Array, Bools, Floats, Ints

_CASES_AT_A_TIME = 1 << 13  # which keeps a formula's arrays in the cache


class Rows(NamedTuple):
    """Moves, each with the batteries and queues that it is made from. All are by [row, …]."""

    move: Ints
    battery: Ints | None = None  # None if the quantity does not read it
    queue: Ints | None = None


class Columns(NamedTuple):
    """The gains of each column, by [column, user]."""

    g: Floats
    h: Floats


class FormulaTabulator:
    """`tau`, `active` and `energy` describe the moves, as in `Tables`."""

    def __init__(self, pu: PuStates, tau: Ints, active: Bools, energy: Ints) -> None:
        self._pu, self._tau, self._active, self._energy = pu, tau, active, energy
        self._payoff = Payoff(pu.scenario)
        self._probabilities = pu.of_four_outcomes(tau, active)  # by [PU state, move, outcome]
        self._can_happen = np.asarray(self._probabilities.any(axis=0))

    def means(self, field: str, rows: Rows, columns: Columns) -> Floats:
        """The expected throughput or cost, by [PU state, row, column]."""
        table = np.empty((len(self._pu), len(rows.move), len(columns.g)))
        for own, values in self.by_outcome(self._payoff.figure(field), [field], rows, columns):
            probabilities = self._probabilities[:, rows.move[own]]
            table[:, own] = np.einsum("krc,srk->src", values, probabilities)
        return table

    def by_outcome(
        self, quantity: SlotQuantity, fields: Collection[str], rows: Rows, columns: Columns
    ) -> Iterator[tuple[slice, Floats]]:
        """Some rows at a time, with their values by [outcome, row, column].

        `fields` are the formulas that the quantity comes from.
        """
        run, width = ArrayRunner(self._payoff.by_outcome(quantity)), len(columns.g)
        size = max(1, _CASES_AT_A_TIME // width)
        for first in range(0, len(rows.move), size):
            own = slice(first, first + size)
            move = rows.move[own]
            by_move: tuple[Array, ...] = self._tau, self._active, self._energy, self._can_happen
            tau, active, planned, possible = (x[move].T.repeat(width, axis=-1) for x in by_move)
            battery, queue = (
                None if x is None else x[own].T.repeat(width, axis=-1)
                for x in (rows.battery, rows.queue)
            )
            g, h = (np.tile(gains.T, len(move)) for gains in columns)
            slots = PlannedSlots(self._pu.action_table, tau, active, planned, g, h, battery, queue)
            values = np.empty(possible.shape)
            if not run(
                slots.inputs_with(dict(zip(POSSIBLE_INPUTS, possible, strict=True))), values
            ):
                self._payoff.explain_nan(slots.input, possible, list(fields))
            yield own, values.reshape(len(OUTCOMES), len(move), width)
