"""Turns measured values into arrays. Bad values are reported, and never guessed at."""

from typing import Any

import numpy as np

from crmac_gym.support.arrays import Bools, Floats
from crmac_gym.support.inputs import brief
from crmac_gym.traces.gaps import without_times

_GAINS = ("g", "h", "g_after", "h_after")
_LEAST_DECIBELS = 1.0  # a median further below 0 than this may be no sensor offset
_LEAST_MARKER = 99
_MOST_MARKERS = 2  # a logger repeats its markers, where readings in dB take many values
_ON_AIR = ("busy", "on", "true", "active", "yes", "occupied")
_SILENT = ("idle", "off", "false", "inactive", "no", "free")
_FLAG_OF = dict.fromkeys(_ON_AIR, 1) | dict.fromkeys(_SILENT, 0)


def measurements(name: str, values: object) -> Floats:
    """A float array of finite, non-negative readings. `name` says what they are of."""
    values = without_times(name, values, in_order=name != "samples")
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind == "c":
        raise ValueError(f"{name} is complex; a power gain is abs(x) ** 2.")
    if (kind or _kind_as_array(values)) in ("M", "m"):
        raise ValueError(f"{name} holds times; give the column of readings.")
    try:
        array: Floats = np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers ({error}).") from None
    finite = array[np.isfinite(array)]
    if _in_decibels(name, finite):
        raise ValueError(
            f"{name} has negative readings (the median of all is {np.median(finite):g}), like "
            "those in dB or dBm. Convert powers with 10 ** (x / 10), and a received power to a "
            "gain over the noise with 10 ** ((x - sent_dbm - noise_dbm) / 10); for pu_active, "
            "compare them with a threshold, as in x > -85."
        )
    _refuse_bad_entries(name, array, finite.max(initial=0))
    return array


def as_flags(name: str, values: object) -> Bools:
    """One True or False for each slot."""
    values = without_times(name, values)
    if (_kind_as_array(values) or "O") in "OUST" and not np.ma.is_masked(values):
        values = np.frompyfunc(lambda x: _flag(name, x), 1, 1)(np.asarray(values, dtype=object))
    readings = measurements(name, np.ma.asanyarray(values))
    readings = readings[:, 0] if readings.shape[1:] == (1,) else readings
    if readings.ndim != 1 or not np.isin(readings, (0, 1)).all():
        raise ValueError(
            f"{name} must hold one True or False (1 or 0) for each slot, in one column; "
            "compare measured powers with a threshold first"
        )
    return readings > 0


def _kind_as_array(values: object) -> str | None:
    try:
        return np.asarray(values).dtype.kind
    except (TypeError, ValueError):
        return None


def _flag(name: str, entry: object) -> Any:
    if not isinstance(entry, str | bytes):
        return entry
    word = (entry.decode(errors="replace") if isinstance(entry, bytes) else entry).strip().lower()
    try:
        return _FLAG_OF[word] if word in _FLAG_OF else float(word)
    except ValueError:
        pairs = ", ".join(f"{on} and {off}" for on, off in zip(_ON_AIR, _SILENT, strict=True))
        raise ValueError(f"{name} holds {brief(entry)}; give 1 and 0, or {pairs}") from None


def _in_decibels(name: str, finite: Floats) -> bool:
    """A gain has no offset. That of anything else is small beside its largest readings."""
    negative = finite[finite < 0]
    if not len(negative) or (negative[0] <= -_LEAST_MARKER and not np.ptp(negative)):
        return False
    if name in _GAINS:
        return bool(negative.max() > -_LEAST_MARKER or np.ptp(negative) < _LEAST_MARKER)
    depth = -np.median(finite)
    if (
        depth > _LEAST_DECIBELS
        and finite.max() < 2 * depth
        and (np.ptp(negative) or finite.max() < 0)
    ):
        return True
    deep = negative[-negative >= max(finite.max() / 2, _LEAST_DECIBELS)]
    return len(np.unique(deep[deep > -_LEAST_MARKER])) > _MOST_MARKERS


def _markers(array: Floats, largest: float) -> Bools:
    """Sensor offset is small beside the readings. A marker is not, however it was scaled."""
    finite = np.isfinite(array)
    unscaled = finite & (array <= -_LEAST_MARKER)
    scaled = finite & (2 * array <= -largest) & (largest > 0)
    repeats_a_value = len(np.unique(array[scaled & ~unscaled])) <= _MOST_MARKERS
    return np.asarray(unscaled | (scaled & repeats_a_value))


def _refuse_bad_entries(name: str, array: Floats, largest: float) -> None:
    marker = _markers(array, largest)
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
