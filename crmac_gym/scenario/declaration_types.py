"""The types of the fields that declare names: what each accepts, and how its errors are worded."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import PlainValidator, TypeAdapter, ValidationError

from crmac_gym.formulas.parser import check_name
from crmac_gym.levels import MAX_LEVELS
from crmac_gym.scenario.declarations import (
    Choice,
    Declaration,
    Declarations,
    Event,
    Input,
    Variable,
)
from crmac_gym.scenario.field_types import (
    MAX_MAGNITUDE,
    as_distribution,
    as_formula_text,
    means_none,
    one_or_each,
    one_or_list,
)
from crmac_gym.support.inputs import as_number, brief, known_keys, plain

MAX_CONSTANTS = 256
MAX_DECLARED = 32  # of each other kind
MAX_VARIABLE = 1_000_000
_EXAMPLES = {
    "constants": '{"eta": 0.5}',
    "choices": '{"share": {"values": [0, 0.2]}}',
    "inputs": '{"size": {"distribution": {"mean": 1, "levels": 3}}}',
    "events": '{"ok": {"probability": "0.9 * (p > 0)"}}',
    "variables": '{"age": {"max": 20, "next": "age + 1"}}',
}
_BOOLEAN = TypeAdapter(bool)

Read = TypeVar("Read")


def _declarations(field: str, kind: type[Declaration] | None, given: object) -> Declarations[Any]:
    """`kind` is None for constants."""
    if means_none(given):
        return Declarations()
    if not isinstance(given, Mapping):
        raise ValueError(f"give a table of names, as in {_EXAMPLES[field]}")
    if len(given) > (most := MAX_DECLARED if kind else MAX_CONSTANTS):
        raise ValueError(f"it declares {len(given):,} names; keep to {most}")
    declared: dict[str, object] = {}
    for key, value in given.items():
        name = check_name(plain(key))
        if kind:
            declared[name] = _declaration(field, name, kind, value)
        else:
            declared[name] = _at(f"{field}.{name}", partial(one_or_each, _number), value)
    return Declarations(declared)


def _declaration(field: str, name: str, kind: type[Any], given: object) -> object:
    label = f"{field}.{name}"
    keys = _at(label, partial(_keys, field, kind), given)
    read = {key: _at(f"{label}.{key}", _READERS[key], value) for key, value in keys.items()}
    for key in ("distribution", "initial"):
        if read.get("shared") and isinstance(read.get(key), tuple):
            raise ValueError(
                f"{label}.{key} = {brief(keys[key])}: {name!r} is shared, so give one and no list"
            )
    return kind(**read)


def _at(label: str, read: Callable[[object], Read], given: object) -> Read:
    try:
        return read(given)
    except ValueError as error:
        raise ValueError(f"{label} = {brief(given)}: {error}") from None


def _keys(field: str, kind: type[Any], given: object) -> dict[str, Any]:
    given = vars(given) if isinstance(given, kind) else given
    if not isinstance(given, Mapping):
        raise ValueError(f"give a table for each name, as in {field} = {_EXAMPLES[field]}")
    defaults = {key.name: key.default for key in dataclasses.fields(kind)}
    keys = known_keys("key", given, defaults)
    for key, default in defaults.items():
        if default is dataclasses.MISSING and key not in keys:
            raise ValueError(f"it needs {key!r}, as in {field} = {_EXAMPLES[field]}")
    return keys


def _number(given: object) -> float:
    if abs(number := as_number(given)) > MAX_MAGNITUDE:
        raise ValueError("its size must be at most 1e30")
    return number + 0.0  # scenarios with −0 and 0 are equal, so they must act alike


def _whole(low: int, given: object) -> int:
    if not (number := as_number(given)).is_integer() or not low <= number <= MAX_VARIABLE:
        raise ValueError(f"it must be a whole number from {low} to {MAX_VARIABLE:,}")
    return int(number)


def _values(given: object) -> tuple[float, ...]:
    items = one_or_list(given)
    if not isinstance(items, list | tuple) or not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError(f"give a list of 1 to {MAX_LEVELS:,} numbers")
    values = tuple(_at(f"entry {place}", _number, item) for place, item in enumerate(items))
    if len(set(values)) < len(values):
        raise ValueError("list each value once")
    return values


def _boolean(given: object) -> bool:
    try:
        return _BOOLEAN.validate_python(plain(given))
    except ValidationError:
        raise ValueError("give true or false") from None


_READERS: dict[str, Callable[[object], object]] = {
    "values": _values,
    "distribution": partial(one_or_each, as_distribution),
    "probability": as_formula_text,
    "max": partial(_whole, 1),
    "next": as_formula_text,
    "initial": partial(one_or_each, partial(_whole, 0)),
    "shared": _boolean,
}


def _by_name(field: str, kind: type[Declaration] | None = None) -> PlainValidator:
    return PlainValidator(partial(_declarations, field, kind))


Constants = Annotated[Declarations[float | tuple[float, ...]], _by_name("constants")]
Choices = Annotated[Declarations[Choice], _by_name("choices", Choice)]
Inputs = Annotated[Declarations[Input], _by_name("inputs", Input)]
Events = Annotated[Declarations[Event], _by_name("events", Event)]
Variables = Annotated[Declarations[Variable], _by_name("variables", Variable)]
