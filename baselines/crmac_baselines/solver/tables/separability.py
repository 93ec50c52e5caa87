"""Tells whether a scenario needs the solver's general case, and what each of its tables reads.

The usual case is *separable*: the throughput reads neither g nor the batteries, the cost reads
neither h nor the batteries, and there is no queue and no `slot_harvest_formula`.
"""

from typing import NamedTuple

from crmac_gym import Scenario
from crmac_gym.scenario.fields import EFFECT_FIELDS
from crmac_gym.scenario.formula_fields import formula_of, names_behind


class Reads(NamedTuple):
    """The parts of the state that a quantity depends on, beside the move."""

    b: bool
    q: bool
    g: bool
    h: bool

    @classmethod
    def of(cls, scenario: Scenario, names: set[str]) -> "Reads":
        behind = names_behind(scenario, names)
        return cls(*(part in behind for part in cls._fields))


def read_by_figure(scenario: Scenario, field: str) -> Reads:
    """For the throughput or the cost, by the field of its formula."""
    return Reads.of(scenario, formula_of(scenario, field).names)


def read_by_shift(scenario: Scenario) -> Reads:
    """For what a move leaves in the batteries and queues. Collected energy meets their limits."""
    collects = scenario.slot_harvest_formula is not None
    names = {"collected", "b"} if collects else set()
    return Reads.of(scenario, names | {"served"} if scenario.queue_size else names)


def general_fields(scenario: Scenario) -> tuple[str, ...]:
    """The fields for which the scenario needs the general case. It is empty if it is separable."""
    fields = []
    for field, other_gain in (("throughput_formula", "g"), ("cost_formula", "h")):
        if scenario.own_rules([field]) and formula_of(scenario, field).names & {"b", other_gain}:
            fields.append(field)
    return (*fields, *scenario.own_rules(["queue_size", *EFFECT_FIELDS]))
