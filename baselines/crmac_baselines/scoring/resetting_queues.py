"""Tells whether one delivery resets a queue, which then needs no long warm-up.

It goes by the formulas and not by `queue_is_age`, since a label must change no figure.
"""

from crmac_gym.formulas.program import Step, conditions
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import flags_of, formula_of


def delivery_resets_queue(scenario: ScenarioFields) -> bool:
    """Whether each queue gains one in every slot, and the service is all of it or nothing."""
    sources = scenario.arrival_sources
    if not sources or any(arrivals.values.tolist() != [1] for arrivals in sources):
        return False
    program = formula_of(scenario, "service_formula").program
    is_condition, all_or_nothing = conditions(program, flags_of(scenario)), list[bool]()
    for step in program:
        match step:
            case Step("name", name=name):
                found = name in ("q", "queue_size")
            case Step("number", number=number):
                found = number == 0 or number >= scenario.queue_size
            case Step("multiply", (first, second)):
                found = (all_or_nothing[first] and is_condition[second]) or (
                    all_or_nothing[second] and is_condition[first]
                )
            case Step("where", (_, first, second)):
                found = all_or_nothing[first] and all_or_nothing[second]
            case _:
                found = False
        all_or_nothing.append(found)
    return all_or_nothing[-1]
