"""Tells whether a scenario is separable, and otherwise what each of its tables reads.

The usual case is *separable*: the throughput reads neither g nor the batteries, the cost reads
neither h nor the batteries, neither reads what was asked for, and the state and the action have no
part that only formulas move or read. Any other case is *general*.
"""

from crmac_gym import Scenario
from crmac_gym.model.parts import Part, carried_parts, further_parts
from crmac_gym.model.payoff import FIGURES, Payoff
from crmac_gym.model.slot import events_behind, inputs_behind, probability_of
from crmac_gym.model.slot_inputs import BY_REQUEST
from crmac_gym.scenario.fields import DECLARED_FIELDS, EFFECT_FIELDS
from crmac_gym.scenario.formula_fields import formula_of


def general_fields(scenario: Scenario) -> tuple[str, ...]:
    """The fields for which the scenario needs the general case. It is empty if it is separable."""
    fields = []
    for field, other_gain in (("throughput_formula", "g"), ("cost_formula", "h")):
        beyond = {"b", other_gain, "asked_mw", "asked_uj"}
        if scenario.own_rules([field]) and formula_of(scenario, field).names & beyond:
            fields.append(field)
    fields += [x.field.split(".")[0] for x in (*carried_parts(scenario), *further_parts(scenario))]
    return tuple(dict.fromkeys([*fields, *scenario.own_rules([*EFFECT_FIELDS, *DECLARED_FIELDS])]))


def rules_of_the_core(scenario: Scenario) -> list[str]:
    """The names in `SlotValues` of what formulas leave in the core."""
    return [part.rule for part in Payoff(scenario).changed_parts]


def events_of_the_core(scenario: Scenario) -> tuple[Part, ...]:
    """Those that bear on the next core. Each entry of theirs doubles a slot's outcomes."""
    return events_behind(scenario, *rules_of_the_core(scenario))


def read_by_tables(scenario: Scenario) -> dict[str, frozenset[str]]:
    """The inputs that each of the `GeneralTables` depends on, beside the move."""
    throughput, cost = (inputs_behind(scenario, name) for name in FIGURES)
    events = [probability_of(event.name) for event in events_of_the_core(scenario)]
    changed = {part.name for part in Payoff(scenario).changed_parts}
    return {
        "throughput": throughput,
        "cost": cost,
        "probability": inputs_behind(scenario, *events),
        "shift": inputs_behind(scenario, *rules_of_the_core(scenario)) | changed,
    }


def reads_asked(scenario: Scenario, *further: str) -> bool:
    """Whether a formula after `allowed_formula`, or a further name, reads what was asked for."""
    names = [*further, *scenario.events]
    if general_fields(scenario):
        names += [*FIGURES, *rules_of_the_core(scenario)]
    return bool(names) and not inputs_behind(scenario, *names).isdisjoint(BY_REQUEST)
