"""The formulas that a scenario may set, and the names that each may use."""

import dataclasses
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from typing import Any

from crmac_gym.formulas import Formula
from crmac_gym.formulas.symbols import as_written
from crmac_gym.scenario.declarations import Declaration, Declarations
from crmac_gym.scenario.fields import EFFECT_FIELDS, FORMULA_FIELDS, REWARD_FIELDS, ScenarioFields
from crmac_gym.support.inputs import brief

PER_USER = ("p", "a", "g", "h", "b", "spent", "q", "served", "collected", "asked_mw", "asked_uj")
PER_SLOT = ("tau", "w", "pu", "busy")
FLAGS = ("a", "pu", "busy")  # each is 0 or 1
OF_A_BATTERY = ("left", "harvest")
_VARIED = dict.fromkeys(("price", "interference_limit"), "the solvers vary it")
_FORMULA_KEYS = {"events": "probability", "variables": "next"}  # of each declaration
_OF_EFFECTS = ("served", "collected")
_OF_SENSING = ("p", "a", "spent", "pu", "busy")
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


def per_user_names(scenario: ScenarioFields) -> tuple[str, ...]:
    """The names of the slot that have a value for each user. Constants are not among them."""
    absent = absent_names(scenario)
    declared = [name for name, x in _declared(scenario).items() if not x.shared]
    return (*(name for name in PER_USER if name not in absent), *declared)


def flags_of(scenario: ScenarioFields) -> tuple[str, ...]:
    """The names whose value is always 0 or 1."""
    values = {name: set(choice.values) for name, choice in scenario.choices.items()}
    for name in scenario.inputs:
        values[name] = {x for source in scenario.input_sources(name) for x in source.values}
    return (
        *FLAGS,
        *(name for name in values if values[name] <= {0, 1}),
        *scenario.events,
        *(name for name, variable in scenario.variables.items() if variable.max == 1),
    )


def _declared(scenario: ScenarioFields) -> dict[str, Declaration]:
    return {**scenario.choices, **scenario.inputs, **scenario.events, **scenario.variables}


def formula_fields_of(scenario: ScenarioFields) -> tuple[str, ...]:
    """Every formula that the scenario sets, by the name that `formula_of` takes."""
    declared = [
        f"{field}.{name}.{key}"
        for field, key in _FORMULA_KEYS.items()
        for name in getattr(scenario, field)
    ]
    return (*scenario.own_rules([*FORMULA_FIELDS, "allowed_formula"]), *declared)


def names_behind(scenario: ScenarioFields, names: Iterable[str]) -> set[str]:
    """These names, and all that they follow from within the slot.

    `served` reads what `service_formula` reads, and an event what its probability reads.
    """
    found = set(names)
    for name in found & _DERIVED.keys():
        field, further = _DERIVED[name]
        found |= further
        if getattr(scenario, field) is not None:
            found |= formula_of(scenario, field).names
    for name in found.intersection(scenario.events):  # last, as no probability reads the others
        found |= formula_of(scenario, f"events.{name}.probability").names
    return found


@lru_cache(maxsize=256)
def formula_of(scenario: ScenarioFields, field: str) -> Formula:
    """A field's formula, checked. For a throughput or cost that is not set, the built-in rule's.

    An event's formula is called `events.NAME.probability`, and a variable's `variables.NAME.next`.
    """
    if field == "battery_formula":
        return _battery_formula(scenario)
    kind, *path = field.split(".")
    if path:
        declared = getattr(scenario, kind)[path[0]]
        text, shared = getattr(declared, path[1]), declared.shared
    else:
        text, shared = getattr(scenario, field), field in REWARD_FIELDS
    text = _built_in_text(scenario, field) if text is None else text
    barred = _later_names(scenario, kind) | absent_names(scenario)
    formula = _parsed(
        scenario, field, text, per_user_names(scenario), _shared_names(scenario), barred
    )
    if formula.per_user and shared:
        why = f", as {path[0]!r} is shared" if path else ""
        raise ValueError(
            f"{field} = {brief(text)}: it gives a value for each user, and must give one for the "
            f"slot{why}; put sum(...){' or max(...)' if path else ''} around it"
        )
    return formula


def slot_formula(
    scenario: ScenarioFields,
    label: str,
    text: str,
    further_per_user: Collection[str] = (),
    further_shared: Collection[str] = (),
) -> Formula:
    """A formula that may read all that the throughput may, and the further names."""
    further = {*further_per_user, *further_shared}
    barred = {name: why for name, why in absent_names(scenario).items() if name not in further}
    per_user = [*per_user_names(scenario), *further_per_user]
    shared = [*_shared_names(scenario), *further_shared]
    return _parsed(scenario, label, text, per_user, shared, barred)


def _shared_names(scenario: ScenarioFields) -> list[str]:
    return [*PER_SLOT, *(name for name, x in _declared(scenario).items() if x.shared)]


def _later_names(scenario: ScenarioFields, field: str) -> dict[str, str]:
    """The names that have no value yet when a field's formulas are worked out, with the reason."""
    if field == "allowed_formula":
        why = "it is worked out before the slot is played; asked_mw and asked_uj give the action"
        return dict.fromkeys((*_OF_SENSING, *scenario.events, *_OF_EFFECTS), why)
    if field == "events":
        why = "events are drawn all at once, independently of one another"
        later = dict.fromkeys(_OF_EFFECTS, "events are drawn before energy and service")
        return later | dict.fromkeys(scenario.events, why)
    if field in EFFECT_FIELDS:
        why = "service_formula and slot_harvest_formula are worked out before it"
        return dict.fromkeys(_OF_EFFECTS, why)
    return {}


def _battery_formula(scenario: ScenarioFields) -> Formula:
    field, text = "battery_formula", scenario.battery_formula
    assert text is not None
    barred = dict.fromkeys(
        (*PER_USER, *PER_SLOT, *_declared(scenario)),
        "the next battery follows from left, harvest, fields, constants and lists",
    )
    formula = _parsed(scenario, field, text, OF_A_BATTERY, (), barred)
    if formula.reduced_names:
        raise ValueError(
            f"{field} = {brief(text)}: it takes {min(formula.reduced_names)!r} over all users, and "
            "the solver needs each battery to follow from its own. To compare two values, use "
            "minimum or maximum"
        )
    return formula


def _parsed(
    scenario: ScenarioFields,
    label: str,
    text: str,
    per_user: Iterable[str],
    shared: Iterable[str],
    barred: Mapping[str, str],
) -> Formula:
    """It may read these names but for the `barred`, and the scenario's numbers and constants."""
    per_user = [name for name in per_user if name not in barred]
    shared = [name for name in (*shared, *constants_of(scenario)) if name not in barred]
    unusable = {name for name, _ in scenario} - {*per_user, *shared, *scenario.constants}
    reasons = {**dict.fromkeys(unusable, "in this scenario it is not one number"), **barred}
    return Formula(
        label,
        text,
        scenario.n_users,
        per_user,
        shared,
        reasons | _VARIED,
        flags_of(scenario),
        scenario.constants,
        is_probability=label in (f"events.{name}.probability" for name in scenario.events),
    )


def _built_in_text(scenario: ScenarioFields, field: str) -> str:
    """Without a queue, this is what `rules` compiles. A test holds the two together."""
    if field == "allowed_formula":
        return "1"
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


def with_numbers_for(scenario: ScenarioFields, names: Collection[str]) -> dict[str, Any]:
    """The fields whose formulas use any of these fields, with their values written in."""
    changes: dict[str, Any] = {}
    constants = constants_of(scenario)
    for label in formula_fields_of(scenario):
        formula = formula_of(scenario, label)
        if not (used := formula.names.intersection(names, constants)):
            continue
        text = unicodedata.normalize("NFKC", formula.text)  # as Python reads names
        text = re.sub(rf"\b({'|'.join(used)})\b", lambda name: f"({constants[name[0]]})", text)
        match label.split("."):
            case [field, name, key]:
                declared = changes.get(field, getattr(scenario, field))
                changed = dataclasses.replace(declared[name], **{key: text})
                changes[field] = Declarations({**declared, name: changed})
            case _:
                changes[label] = text
    return changes
