"""The formulas that a scenario may set, and the names that each may use."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from crmac_gym.formulas import Formula
from crmac_gym.formulas.symbols import as_written
from crmac_gym.scenario.fields import EFFECT_FIELDS, FORMULA_FIELDS, REWARD_FIELDS, ScenarioFields
from crmac_gym.support.inputs import brief

PER_USER = ("p", "a", "g", "h", "b", "spent", "q", "served", "collected")
PER_SLOT = ("tau", "w", "pu", "busy")
FLAGS = ("a", "pu", "busy")  # each is 0 or 1
OF_A_BATTERY = ("left", "harvest")
_VARIED = dict.fromkeys(("price", "interference_limit"), "the solvers vary it")
_OUTSIDE_A_BATTERY = dict.fromkeys(
    (*PER_USER, *PER_SLOT), "the next battery follows from left, harvest, fields and lists"
)
_OF_EFFECTS = dict.fromkeys(
    ("served", "collected"), "service_formula and slot_harvest_formula are worked out before it"
)
# The names that a formula gives: its field, and what else the name follows from.
_DERIVED = {
    "served": ("service_formula", {"q"}),
    "dropped": ("service_formula", {"q"}),
    "collected": ("slot_harvest_formula", set[str]()),
    "overflow": ("slot_harvest_formula", {"b"}),
}


def absent_names(scenario: ScenarioFields) -> dict[str, str]:
    """The names of `PER_USER` that mean nothing in this scenario, each with the reason."""
    absent: dict[str, str] = {}
    if not scenario.queue_size:
        absent |= dict.fromkeys(("q", "served"), "there is no queue; set queue_size")
    if scenario.slot_harvest_formula is None:
        absent["collected"] = "there is no slot_harvest_formula"
    return absent


def names_behind(scenario: ScenarioFields, names: Iterable[str]) -> set[str]:
    """These names, and all that they follow from. `served` reads what `service_formula` reads."""
    found = set(names)
    for name in found & _DERIVED.keys():
        field, further = _DERIVED[name]
        found |= further
        if getattr(scenario, field) is not None:
            found |= formula_of(scenario, field).names
    return found


@lru_cache(maxsize=64)
def formula_of(scenario: ScenarioFields, field: str) -> Formula:
    """A field's formula, checked. For a throughput or cost that is not set, the built-in rule's."""
    text = (
        getattr(scenario, field) if scenario.own_rules([field]) else _built_in_text(scenario, field)
    )
    of_battery = field == "battery_formula"
    barred = _OUTSIDE_A_BATTERY if of_battery else absent_names(scenario)
    if field in EFFECT_FIELDS:
        barred = barred | _OF_EFFECTS
    per_user = [x for x in (OF_A_BATTERY if of_battery else PER_USER) if x not in barred]
    others = [x for x in (*PER_SLOT, *constants_of(scenario)) if x not in barred]
    unusable = {name for name, _ in scenario} - {*per_user, *others}
    reasons = dict.fromkeys(unusable, "in this scenario it is not one number") | barred | _VARIED
    formula = Formula(field, text, scenario.n_users, per_user, others, reasons, FLAGS)
    if of_battery and formula.reduced_names:
        raise ValueError(
            f"{field} = {brief(text)}: it takes {min(formula.reduced_names)!r} over all users, and "
            "the solver needs each battery to follow from its own. To compare two values, use "
            "minimum or maximum"
        )
    if formula.per_user and field in REWARD_FIELDS:
        raise ValueError(
            f"{field} = {brief(text)}: it gives a value for each user, and must give one for the "
            "slot; put sum(...) around it"
        )
    return formula


def _built_in_text(scenario: ScenarioFields, field: str) -> str:
    """Without a queue, this is what `rules` compiles. A test holds the two together."""
    if field == "throughput_formula" and scenario.queue_size:
        return "sum(served)"
    if field == "throughput_formula":
        return "w * log2(1 + sum(p * h) / (1 + pu * pu_inr))"
    if scenario.interference_counts == "always":
        return "w * sum(p * g)"
    return "w * sum(p * g) * pu / pu_activity" if scenario.pu_activity else "0"


@lru_cache(maxsize=64)
def constants_of(scenario: ScenarioFields) -> dict[str, float]:
    """The fields that a formula may use."""
    numbers = {name: value for name, value in scenario if type(value) in (int, float)}
    return {name: as_written(value) for name, value in numbers.items() if name not in _VARIED}


def with_numbers_for(scenario: ScenarioFields, names: Collection[str]) -> dict[str, str]:
    """The scenario's formulas that use any of these fields, with their values written in."""
    texts, constants = {}, constants_of(scenario)
    for field in scenario.own_rules(FORMULA_FIELDS):
        if used := formula_of(scenario, field).names.intersection(names, constants):
            text = unicodedata.normalize("NFKC", getattr(scenario, field))  # as Python reads names
            texts[field] = re.sub(
                rf"\b({'|'.join(used)})\b", lambda name: f"({constants[name[0]]})", text
            )
    return texts
