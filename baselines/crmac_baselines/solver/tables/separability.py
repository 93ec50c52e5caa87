"""Tells whether a scenario is separable, and otherwise what each of its tables reads.

The usual case is *separable*: the throughput reads neither g nor the batteries, the cost reads
neither h nor the batteries, and no formula moves a part of the state. Any other is *general*.
"""

from crmac_gym import Scenario
from crmac_gym.model.parts import carried_parts
from crmac_gym.model.payoff import FIGURES, Payoff
from crmac_gym.model.slot import inputs_behind
from crmac_gym.scenario.fields import EFFECT_FIELDS
from crmac_gym.scenario.formula_fields import formula_of


def general_fields(scenario: Scenario) -> tuple[str, ...]:
    """The fields for which the scenario needs the general case. It is empty if it is separable."""
    fields = []
    for field, other_gain in (("throughput_formula", "g"), ("cost_formula", "h")):
        if scenario.own_rules([field]) and formula_of(scenario, field).names & {"b", other_gain}:
            fields.append(field)
    fields += [part.field for part in carried_parts(scenario)]
    return (*fields, *scenario.own_rules(EFFECT_FIELDS))


def read_by_tables(scenario: Scenario) -> dict[str, frozenset[str]]:
    """The inputs that each of the `GeneralTables` depends on, beside the move."""
    throughput, cost = (inputs_behind(scenario, name) for name in FIGURES)
    changed = Payoff(scenario).changed_parts
    shift = inputs_behind(scenario, *(x.rule for x in changed)) | {x.name for x in changed}
    return {"throughput": throughput, "cost": cost, "probability": frozenset(), "shift": shift}
