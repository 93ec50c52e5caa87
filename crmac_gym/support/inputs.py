"""Reading what users pass in, with errors that name the cause."""

import difflib
import math
import re
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from crmac_gym.support.arrays import Bools, Floats

COMMA_IN_NUMBER = re.compile(r"\d,\d")
COMMA_ADVICE = "write decimals with a point and no thousands separator, as in 0.5 or 1000"
_LEAST_DECIBELS = 1.0  # a median further below 0 than this is no sensor offset


class MissingExtraError(ImportError, ValueError):
    """An optional dependency is absent. The command reports it like any other mistake."""


def plain(value: Any) -> Any:
    """NumPy and pandas objects as Python numbers and lists."""
    if isinstance(value, np.float32 | np.float16):
        # By way of its decimal form, so that float32(0.1) stays on a grid of tenths.
        return float(str(value))
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return plain(array[()]) if array.ndim == 0 else list(array)
    return value


def brief(value: Any) -> str:
    """A value as it is quoted in a message."""
    value = plain(value)
    return reprlib.repr([plain(item) for item in value[:7]] if isinstance(value, list) else value)


def as_number(value: Any) -> float:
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


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf) -> float:
    try:
        number = as_number(value)
    except ValueError as error:
        raise ValueError(f"{name} = {brief(value)}: {error}") from None
    if not low <= number <= high:
        allowed = f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} = {brief(value)}: it must be {allowed}")
    return number


def check_count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    number = check_number(name, value, low, high)
    if not number.is_integer():
        raise ValueError(f"{name} = {brief(value)}: it must be a whole number")
    return int(value) if isinstance(value, int | np.integer) else int(number)


def check_correlation(name: str, value: Any) -> float:
    number = check_number(name, value, 0, 1)
    if number == 1:
        raise ValueError(f"{name} = 1: nothing would ever change; use a value below 1, as 0.999")
    return number


def unknown(kind: str, name: Any, known: Collection[str]) -> ValueError:
    """The error for a name that is not among the known ones, with the nearest suggested."""
    word = str(name).lower()
    nearest = difflib.get_close_matches(word, known, n=1)
    nearest = nearest or [option for option in known if word and option.startswith(word)]
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {brief(name)}.{guess} Choose from: {', '.join(known)}.")


def choose(kind: str, name: Any, known: Collection[str]) -> str:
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


def measurements(name: str, values: Any) -> Floats:
    """A float array of finite, non-negative readings. Bad ones are reported, never guessed at."""
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind == "c":
        raise ValueError(f"{name} is complex; a power gain is abs(x) ** 2.")
    if kind in ("M", "m"):
        raise ValueError(f"{name} holds times; give the column of readings.")
    try:
        array: Floats = np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers ({error}).") from None
    finite = array[np.isfinite(array)]
    if finite.size > 1 and np.median(finite) < -_LEAST_DECIBELS and np.ptp(finite[finite < 0]):
        raise ValueError(
            f"{name} is mostly negative (median {np.median(finite):g}), like readings in dB or "
            "dBm. Convert powers with 10 ** (x / 10); for pu_active, compare them with a "
            "threshold, as in x > -85."
        )
    # Sensor offset is small beside the readings. A marker is not, however it was scaled.
    marker = np.isfinite(array) & (array <= -min(99, finite.max(initial=0) / 2 or 99))
    faults = (
        (~np.isfinite(array), "NaN or infinite", "drop or fill them"),
        (marker, "like a missing-data marker such as -999, perhaps scaled", "drop or fill them"),
        (
            (array < 0) & np.isfinite(array) & ~marker,
            "negative",
            "if they are sensor offset, as at night, set them to 0 with np.clip(x, 0, None)",
        ),
    )
    reports = []
    for where, kind, advice in faults:
        if count := int(where.sum()):
            places = np.argwhere(np.atleast_1d(where))[:5].tolist()
            listed = ", ".join(str(place[0] if len(place) == 1 else place) for place in places)
            more = ", ..." if count > len(places) else ""
            first = array[where][0]
            reports.append(f"{count} {kind} (first {first:g}; at index {listed}{more}): {advice}")
    if reports:
        raise ValueError(f"{name} has bad entries among its {array.size}: {'; '.join(reports)}.")
    return array


def as_flags(name: str, values: Any) -> Bools:
    """One True or False for each slot."""
    readings = measurements(name, values)
    readings = readings[:, 0] if readings.shape[1:] == (1,) else readings
    if readings.ndim != 1 or not np.isin(readings, (0, 1)).all():
        raise ValueError(
            f"{name} must hold one True or False (1 or 0) for each slot, in one column; "
            "compare measured powers with a threshold first"
        )
    return readings > 0
