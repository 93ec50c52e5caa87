"""Keeps each field's description with the field, for `help`, the manual, tables and axes."""

import json
import textwrap
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from crmac_gym.scenario.declarations import as_data

_PER_USER = "Give one for all users, or a list with one for each."
_DOCSTRING_WIDTH = 96


class Description(NamedTuple):
    title: str  # a few words, as on an axis
    meaning: str
    unit: str  # empty if it has none
    default: str  # as a JSON scenario file would have it


def described(
    default: object, title: str, meaning: str, unit: str = "", per_user: bool = False, **bounds: Any
) -> Any:
    """A pydantic field with its description. `bounds` are pydantic's, such as `ge`."""
    description = f"{meaning} {_PER_USER}" if per_user else meaning
    return Field(
        default, title=title, description=description, json_schema_extra={"unit": unit}, **bounds
    )


def descriptions_of(model: type[BaseModel]) -> dict[str, Description]:
    """By field, in their order."""
    found = {}
    for name, field in model.model_fields.items():
        assert isinstance(field.json_schema_extra, dict)
        default = json.dumps(field.default, default=as_data)
        texts = field.title, field.description, field.json_schema_extra["unit"], default
        found[name] = Description(*map(str, texts))
    return found


def list_fields_in_docstring(model: type[BaseModel], descriptions: dict[str, Description]) -> None:
    """Put an entry for each field where the class's docstring says `{fields}`."""
    if model.__doc__ is None:  # as under python -OO
        return
    # Python 3.13 takes a docstring's indent off, and earlier versions keep it.
    before, _, after = model.__doc__.partition("{fields}")
    before, _, indent = before.rpartition("\n")
    entries = []
    for name, one in descriptions.items():
        unit = f" Unit: {one.unit}." if one.unit else ""
        default = model.model_fields[name].default
        entries += textwrap.wrap(
            f"{name}: {one.meaning}{unit} Default: `{default!r}`.",
            _DOCSTRING_WIDTH,
            initial_indent=indent,
            subsequent_indent=indent + "    ",
        )
    model.__doc__ = "\n".join([before, *entries]) + after
