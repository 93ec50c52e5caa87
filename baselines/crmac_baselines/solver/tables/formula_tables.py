"""Works out a quantity of the formulas in every case of its table."""

from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np

from crmac_baselines.solver.tables.cases import CaseReader, Cases
from crmac_baselines.solver.tables.distinct_actions import MoveList
from crmac_baselines.solver.tables.pu_states import PuStates
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.payoff import OUTCOMES, POSSIBLE_INPUTS, Payoff, SlotQuantity
from crmac_gym.support.arrays import Floats, Ints

_CASES_AT_A_TIME = 1 << 13  # which keeps a formula's arrays in the cache


class FormulaTabulator:
    """Its `probabilities` are those of `OUTCOMES`, by [PU state, move, outcome]."""

    def __init__(self, pu: PuStates, moves: MoveList, reader: CaseReader) -> None:
        self.reader, self._payoff = reader, Payoff(pu.scenario)
        self.probabilities = pu.of_four_outcomes(moves.tau, moves.active)
        self._can_happen = np.asarray(self.probabilities.any(axis=0)).T

    def means(self, name: str, cases: Cases) -> Floats:
        """The mean of one of `SlotValues`, by [PU state, row, column]."""
        table = np.zeros((len(self.probabilities), cases.rows, cases.columns))
        for rows, moves, values in self.by_outcome(itemgetter(name), [name], cases):
            table[:, rows] = np.einsum("krc,srk->src", values, self.probabilities[:, moves])
        return table

    def by_outcome(
        self, quantity: SlotQuantity, names: Sequence[str], cases: Cases
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Some rows at a time, with their moves and their values by [outcome, row, column].

        `names` are those of `SlotValues` that the quantity comes from.
        """
        run, width = ArrayRunner(self._payoff.by_outcome(quantity)), cases.columns
        size = max(1, _CASES_AT_A_TIME // width)
        for first in range(0, cases.rows, size):
            rows = np.arange(first, min(first + size, cases.rows))
            moves = self.reader.moves_in(cases, rows)
            inputs = self.reader.inputs(cases, rows.repeat(width), np.tile(range(width), len(rows)))
            possible = self._can_happen[:, moves].repeat(width, axis=1)
            inputs.given |= zip(POSSIBLE_INPUTS, possible, strict=True)
            values = np.empty(possible.shape)
            if not run(inputs, values):
                self._payoff.explain_nan(inputs, possible, names)
            yield rows, moves, values.reshape(len(OUTCOMES), len(rows), width)
