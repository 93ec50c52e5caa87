"""Parses `field=value` settings from the command line, and applies them to a scenario."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from crmac_baselines import Limits, with_shadow_price
from crmac_baselines.solver.limits import DEFAULT_LIMITS
from crmac_gym import Scenario
from crmac_gym.support.inputs import choose
from crmac_gym.support.settings_file import parse_value


def split_settings(settings: Iterable[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"{setting!r} has no '='; write name=value, as in horizon=10.")
        if (key := key.strip().lower()) in texts:
            raise ValueError(f"{key} is given twice; keep one.")
        texts[key] = text.strip()
    return texts


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    return {key: parse_value(text) for key, text in split_settings(settings).items()}


def parse_values(text: str) -> list[Any]:
    """Values with commas between them. A comma within brackets or quotes is a value's own."""
    if isinstance(listed := parse_value(f"[{text}]"), list):
        return listed
    pieces, depth = [""], 0
    for token in re.findall(r""" "[^"]*" | '[^']*' | [\s\S] """, text, re.VERBOSE):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth <= 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [parse_value(piece.strip()) for piece in pieces]


def field_of(key: str) -> str:
    """The scenario field that a key such as `horizon` or `h.mean` changes."""
    return choose("scenario field", key.partition(".")[0], Scenario.model_fields)


def refuse_overridden(keys: Iterable[str]) -> None:
    """Of keys in the order that they are applied, none may undo an earlier one."""
    for earlier, later in itertools.combinations(keys, 2):
        if later in (earlier, field_of(earlier)):
            ways = "" if later == earlier else f", as {earlier} and then whole"
            raise ValueError(f"{later} is given two ways{ways}; keep one.")


def means_shadow(price: object) -> bool:
    return str(price).lower() == "shadow"


def apply_settings(
    scenario: Scenario, settings: Mapping[str, object], limits: Limits = DEFAULT_LIMITS
) -> Scenario:
    """`h.mean=2` changes one key of a distribution, and `price=shadow` finds the shadow price."""
    refuse_overridden(settings)
    changes: dict[str, Any] = {}
    for key, value in settings.items():
        field, part = field_of(key), key.partition(".")[2]
        distribution: Any = changes.get(field, scenario.to_dict().get(field))
        if part and not isinstance(distribution, dict):
            raise ValueError(
                f"{key}: {field} is not one distribution for all users; set {field} whole."
            )
        if part == "mean" and "values" in distribution:
            raise ValueError(
                f"{key}: {field} is a list of values, and has no mean to set. Change "
                f"{field}.values or {field}.{[*distribution][-1]} instead."
            )
        changes[field] = distribution | {part: value} if part else value
    if not means_shadow(changes.get("price")):
        return scenario.replace(**changes)
    return with_shadow_price(scenario.replace(**changes | {"price": 0}), limits=limits)
