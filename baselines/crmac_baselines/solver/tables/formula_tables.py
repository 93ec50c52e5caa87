"""Works out a quantity of the formulas in every case of its table."""

from collections.abc import Iterator, Sequence

import numpy as np

from crmac_baselines.solver.tables.allowed import Allowed
from crmac_baselines.solver.tables.cases import CaseReader, Cases
from crmac_baselines.solver.tables.distinct_actions import MoveList
from crmac_baselines.solver.tables.pu_states import PuStates
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.payoff import OUTCOMES, POSSIBLE_INPUTS, Payoff, SlotQuantities, mean_over
from crmac_gym.model.slot import events_behind
from crmac_gym.support.arrays import Floats, Ints

_NUMBERS_AT_A_TIME = 1 << 15  # of the results, which keeps a formula's arrays in the cache


class FormulaTabulator:
    """A case that cannot happen, or that no state offers, gets 0 and raises no error.

    Attributes:
        probabilities: Those of `OUTCOMES`, by [PU state, move, outcome].
    """

    def __init__(
        self, pu: PuStates, moves: MoveList, reader: CaseReader, allowed: Allowed | None = None
    ) -> None:
        self._scenario, self._reader, self._allowed = pu.scenario, reader, allowed
        self.probabilities = pu.of_four_outcomes(moves.tau, moves.active)
        self._can_happen = np.ascontiguousarray(self.probabilities.any(axis=0).T)

    def means(self, name: str, cases: Cases) -> Floats:
        """The mean of one of `SlotValues`, by [PU state, row, column]."""
        table = np.zeros((len(self.probabilities), cases.rows, cases.columns))
        events = events_behind(self._scenario, name)
        found = self.by_outcome(lambda slot: [mean_over(events, name, slot)], [name], cases)
        for rows, moves, values in found:
            table[:, rows] = np.einsum("krc,srk->src", values[:, 0], self.probabilities[:, moves])
        return table

    def by_outcome(
        self, quantities: SlotQuantities, names: Sequence[str], cases: Cases
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Some rows at a time, with their moves and values by [outcome, quantity, row, column].

        `names` are those of `SlotValues` that the quantities come from.
        """
        payoff, width, listed = Payoff(self._scenario), cases.columns, np.arange(cases.rows)
        program = payoff.by_outcome(quantities)
        run, size = (
            ArrayRunner(program),
            max(1, _NUMBERS_AT_A_TIME // len(program.outputs) // width),
        )
        if self._allowed:
            offered, row_in_offered, column_in_offered = self._allowed.offered_in(cases)
            listed = listed[np.take(offered.any(axis=1), row_in_offered)]
        for rows in np.split(listed, range(size, len(listed), size)):
            moves = self._reader.moves_in(cases, rows)
            columns = np.tile(np.arange(width), len(rows))
            inputs = self._reader.inputs(cases, rows.repeat(width), columns)
            possible = self._can_happen.take(moves, axis=1).repeat(width, axis=1)
            if self._allowed:
                possible &= offered[row_in_offered[rows]][:, column_in_offered].ravel()
            inputs.given |= zip(POSSIBLE_INPUTS, possible, strict=True)
            values = np.empty((len(program.outputs), inputs.count))
            if not run(inputs, values):
                payoff.explain_nan(inputs, possible, names, events_behind(self._scenario, *names))
            yield rows, moves, values.reshape(len(OUTCOMES), -1, len(rows), width)
