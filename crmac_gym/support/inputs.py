"""Checks the numbers and names that users pass in, with errors that name the cause."""

import difflib
import math
import re
import reprlib
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

COMMA_IN_NUMBER = re.compile(r"\d,\d")
COMMA_ADVICE = "write decimals with a point and no thousands separator, as in 0.5 or 1000"
_MOST_LISTED = 10_000  # more than any field takes; a range may be too long to hold
_OUR_WORD_FOR = dict.fromkeys(("max_cycles", "max_episode_steps", "max_steps"), "horizon")


class ScenarioWarning(UserWarning):
    """The scenario or a trace is valid, but probably not what was meant."""


class MissingExtraError(ImportError, ValueError):
    """An optional dependency is absent. The command reports it like any other mistake."""


def plain(value: object) -> Any:
    """NumPy and pandas objects, and sequences such as ranges, as Python numbers and lists."""
    if isinstance(value, np.float32 | np.float16):
        # By way of its decimal form, so that float32(0.1) stays on a grid of tenths.
        return float(str(value))
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return plain(array[()]) if array.ndim == 0 else list(array)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | list | tuple):
        items = list(islice(value, _MOST_LISTED))
        return items if len(items) < _MOST_LISTED else value
    return value


def brief(value: object) -> str:
    """A value as it is quoted in a message."""
    value = plain(value)
    return reprlib.repr([plain(item) for item in value[:7]] if isinstance(value, list) else value)


def as_number(value: object) -> float:
    """A finite float from any kind of number, or from its text."""
    value = plain(value)
    if isinstance(value, str) and COMMA_IN_NUMBER.search(value):
        raise ValueError(f"a comma in a number is ambiguous; {COMMA_ADVICE}")
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError("it must be a finite number")
    return number


def check_number(name: str, value: object, low: float = 0, high: float = math.inf) -> float:
    try:
        number = as_number(value)
    except ValueError as error:
        raise ValueError(f"{name} = {brief(value)}: {error}") from None
    if not low <= number <= high:
        allowed = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} = {brief(value)}: it must be {allowed}")
    return number


def check_count(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    number = check_number(name, value, low, high)
    if not number.is_integer():
        raise ValueError(f"{name} = {brief(value)}: it must be a whole number")
    return int(value) if isinstance(value, int | np.integer) else int(number)


def check_correlation(name: str, value: object) -> float:
    number = check_number(name, value, 0, 1)
    if number == 1:
        raise ValueError(f"{name} = 1: nothing would ever change; use a value below 1, as 0.999")
    return number


def unknown(kind: str, name: object, known: Collection[str]) -> ValueError:
    """The error for a name that is not among the known ones, with the nearest suggested."""
    word = str(name).lower()
    nearest = [x for x in [_OUR_WORD_FOR.get(word, "")] if x in known]
    nearest = nearest or difflib.get_close_matches(word, known, n=1)
    nearest = nearest or [option for option in known if word and option.startswith(word)]
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {brief(name)}.{guess} Choose from: {', '.join(known)}.")


def choose(kind: str, name: object, known: Collection[str]) -> str:
    """One of the known names, given in any letter case."""
    folded = str(name).strip().lower()
    if folded not in known:
        raise unknown(kind, name, known)
    return folded


def known_keys(kind: str, mapping: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """The mapping with its keys checked and put in lower case."""
    checked: dict[str, Any] = {}
    for key, value in mapping.items():
        name = choose(kind, key, known)
        if name in checked:
            raise ValueError(f"The {kind} {name!r} is given twice; keep one.")
        checked[name] = value
    return checked
