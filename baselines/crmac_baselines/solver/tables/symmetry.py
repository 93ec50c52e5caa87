"""Tells whether the model treats its users alike, so that the solver need not try each order."""

from __future__ import annotations

from crmac_gym import Scenario
from crmac_gym.model.parts import further_parts
from crmac_gym.scenario.fields import (
    DECLARED_FIELDS,
    DETECTOR_FIELDS,
    FORMULA_FIELDS,
    PAYOFF_FIELDS,
)
from crmac_gym.scenario.formula_fields import formula_of


def alike_users(scenario: Scenario) -> bool:
    """Whether the model treats every user the same, but for its first charge and queue."""
    fields = ("g", "h", "harvest_uj", "sensing_snr_db", "arrivals")
    detectors = map(scenario.chance_table, scenario.own_rules(DETECTOR_FIELDS))
    formulas = (formula_of(scenario, name) for name in scenario.own_rules(FORMULA_FIELDS))
    return (
        all(len(set(scenario.per_user(name))) == 1 for name in fields)
        and all((table == table[:, :1]).all() for table in detectors)
        and not any(formula.tells_users_apart for formula in formulas)
    )


def interchangeable_users(scenario: Scenario) -> bool:
    """Whether swapping two users' states leaves every value as it is.

    The order of a sum of three can change its last bit, and with it a rounding in a formula.
    Declared parts are not looked into, so such a model is solved in every order of its users.
    """
    if scenario.own_rules(DECLARED_FIELDS) or further_parts(scenario):
        return False
    return alike_users(scenario) and (scenario.n_users < 3 or not scenario.own_rules(PAYOFF_FIELDS))
