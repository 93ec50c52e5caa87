"""Parses `field=value` settings from the command line, and applies them to a scenario."""

import difflib
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from crmac_baselines import Limits, with_shadow_price
from crmac_baselines.solver.limits import DEFAULT_LIMITS
from crmac_gym import Scenario
from crmac_gym.scenario.fields import NAMING_FIELDS
from crmac_gym.support.inputs import choose
from crmac_gym.support.settings_file import parse_value


def split_settings(settings: Iterable[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"{setting!r} has no '='; write name=value, as in horizon=10.")
        if (key := _folded(key)) in texts:
            raise ValueError(f"{key} is given twice; keep one.")
        texts[key] = text.strip()
    return texts


def _folded(key: str) -> str:
    """A key in lower case, but for a declared name, such as the R of `constants.R`."""
    parts = key.strip().split(".")
    is_declared = parts[0].lower() in NAMING_FIELDS
    return ".".join(x if is_declared and i == 1 else x.lower() for i, x in enumerate(parts))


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
        if later in (earlier, field_of(earlier)) or earlier.startswith(f"{later}."):
            ways = "" if later == earlier else f", as {earlier} and then whole"
            raise ValueError(f"{later} is given two ways{ways}; keep one.")


def means_shadow(price: object) -> bool:
    return str(price).lower() == "shadow"


def apply_settings(
    scenario: Scenario, settings: Mapping[str, object], limits: Limits = DEFAULT_LIMITS
) -> Scenario:
    """`h.mean=2` or `constants.eta=1` changes a part, and `price=shadow` finds the shadow price."""
    refuse_overridden(settings)
    changes: dict[str, Any] = {}
    for key, value in settings.items():
        field, part = field_of(key), key.partition(".")[2]
        whole = changes.get(field, scenario.to_dict().get(field))
        with_part = _with_declared if part and field in NAMING_FIELDS else _with_part
        changes[field] = with_part(field, whole, part, value)
    if not means_shadow(changes.get("price")):
        return scenario.replace(**changes)
    return with_shadow_price(scenario.replace(**changes | {"price": 0}), limits=limits)


def _with_declared(field: str, declared: object, part: str, value: object) -> object:
    """A name must be declared already, as a new one would most often be a typo with no effect."""
    name, _, rest = part.partition(".")
    if not isinstance(declared, dict) or not declared:
        raise ValueError(
            f"{field}.{part}: the scenario has no {field}. Declare {name!r} in a scenario file, or "
            f"set {field} whole."
        )
    if name not in declared:
        by_lower_case = {known.lower(): known for known in declared}
        nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
        guess = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
        raise ValueError(
            f"Unknown name in {field} {name!r}.{guess} Choose from: {', '.join(declared)}."
        )
    own, (key, _, inner) = declared[name], rest.partition(".")
    if key and not isinstance(own, dict):
        raise ValueError(f"{field}.{part}: {field}.{name} has no parts; set it whole.")
    if key:
        value = own | {key: _with_part(f"{field}.{name}.{key}", own.get(key), inner, value)}
    return declared | {name: value}


def _with_part(label: str, distribution: object, part: str, value: object) -> object:
    """The distribution with one key changed. With no `part`, the value replaces it."""
    if not part:
        return value
    if distribution is None:
        raise ValueError(f"{label}.{part}: the scenario has no {label}; set {label} whole.")
    if not isinstance(distribution, dict):
        raise ValueError(
            f"{label}.{part}: {label} is not one distribution for all users; set {label} whole."
        )
    if part == "mean" and "values" in distribution:
        raise ValueError(
            f"{label}.{part}: {label} is a list of values, and has no mean to set. Change "
            f"{label}.values or {label}.{[*distribution][-1]} instead."
        )
    return distribution | {part: value}
