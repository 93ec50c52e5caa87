"""Throughput and cost by a scenario's formulas, for the envs and the solvers alike."""

from itertools import product
from typing import Any

import numpy as np

from crmac_gym.model.slot import Attempts, Outcomes
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.support.arrays import Bools, Floats

THROUGHPUT, COST = range(2)


class Payoff:
    """Where a scenario sets only one of the two formulas, the other is the stock rule."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._constants = scenario, constants_of(scenario)
        self._formulas = [formula_of(scenario, field) for field in PAYOFF_FIELDS]

    def realised(self, outcomes: Outcomes) -> Floats:
        """By [figure, slot]."""
        outcomes.update(self._constants)
        return np.array([formula(outcomes, len(outcomes["pu"])) for formula in self._formulas])

    def expected(self, attempts: Attempts, chances: Floats) -> Floats:
        """By [figure, slot], for `chances` by [θ, PU, slot]."""
        values = self.by_outcome(attempts, chances > 0, (THROUGHPUT, COST))
        return np.asarray((values * chances).sum(axis=(1, 2)))

    def by_outcome(self, attempts: Attempts, possible: Bools, figures: tuple[int, ...]) -> Floats:
        """By [figure, θ, PU, slot]. Only an outcome that is `possible` must have a value."""
        count = len(attempts.tau)
        values = np.zeros((len(figures), 2, 2, count))
        for busy in range(2):
            outcomes = Outcomes(self._scenario, attempts, 0, np.float64(busy))
            outcomes.update(self._constants)
            for pu, (row, figure) in product(range(2), enumerate(figures)):
                if possible[busy, pu].any():
                    outcomes["pu"] = np.float64(pu)
                    values[row, busy, pu] = self._formulas[figure](
                        outcomes, count, possible[busy, pu]
                    )
        return values


def outcome_chances(activity: Any, idle: Any, active: Any) -> Floats:
    """By [θ, PU, …], from the PU's `activity` and what `rules.free_chances` gives."""
    return np.array([[idle, active], [1 - activity - idle, activity - active]]).clip(0)
