"""Finds and parses the times in a pandas or polars trace. Neither library is a dependency."""

import contextlib
import datetime
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from crmac_gym.support.arrays import Floats

DAY = 86_400
_TYPE_OF_TIME = re.compile(r"date|time|duration|period", re.IGNORECASE)
_NAME_OF_TIME = re.compile(r"time|date|epoch|unix|utc|^ts?($|[_ (\[])", re.IGNORECASE)
_PART_OF_DATE = re.compile(r"(year|month|day|hour|minute|second)s?", re.IGNORECASE)
_WRITTEN_TIME = re.compile(r"\s*(\d{1,4}([-/.])\w{1,3}\2\d{1,4}|\d{1,2}:\d\d|\d{8}[:T])")
_COMPACT_TIME = re.compile(r"(19|20|21)\d{6}(\d\d){0,3}")
_COMPACT_LAYOUTS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MOSTLY = 0.8


class Clock(NamedTuple):
    """One way to read a trace's times."""

    times: list[Any] | Any
    seconds: Floats  # from any origin, in UTC if there is a zone; plain numbers keep their unit
    as_code: str | None  # a trace `x`, ready for its library's methods of time, if that is known


def library_of(trace: object) -> str | None:
    library = type(trace).__module__.partition(".")[0]
    return library if library in ("pandas", "polars") else None


def time_columns(trace: Any) -> list[Any]:
    labels = list(getattr(trace, "columns", ()))
    return [label for label in labels if _holds_times(trace[label], label) and len(labels) > 1]


def time_levels(trace: Any) -> list[Any]:
    """The levels of a pandas index that hold times."""
    count = trace.index.nlevels if hasattr(trace, "iloc") else 0
    levels = (trace.index.get_level_values(level) for level in range(count))
    return [times for times in levels if _holds_times(times, times.name)]


def clocks_of(trace: Any, labels: list[Any]) -> Iterator[Clock]:
    """From the index, each column, and a column of dates joined to one of times of day."""
    whole = [label for label in labels if not _PART_OF_DATE.fullmatch(str(label))]
    for times in time_levels(trace):
        yield from _readings(times, "x.index" if trace.index.nlevels == 1 else None, trace, labels)
    if len(labels) == 2 and isinstance(_first(trace[labels[1]]), str | datetime.time):
        days, hours = (f"x[{label!r}].astype(str)" for label in labels)
        joined = [f"{day} {hour}" for day, hour in zip(*(trace[x] for x in labels), strict=True)]
        code = f"{days} + ' ' + {hours}" if library_of(trace) == "pandas" else None
        if found := list(_readings(joined, code, trace, labels)):
            yield from found
            return
    for label in whole:
        yield from _readings(trace[label], f"x[{label!r}]", trace, labels)


def _first(column: Any) -> Any:
    return next(iter(column), None)


def _holds_times(column: Iterable[object], label: object) -> bool:
    """Numbers count if all are dates in digits, or if they have a time's name and run one way."""
    first, named = _first(column), _NAME_OF_TIME.search(str(label))
    if _TYPE_OF_TIME.match(str(getattr(column, "dtype", ""))):
        return True
    if isinstance(first, str):
        return bool(named or _WRITTEN_TIME.match(first))
    if isinstance(first, datetime.date | datetime.time) or _PART_OF_DATE.fullmatch(str(label)):
        return True
    if _compact_times(column):
        return True
    with contextlib.suppress(TypeError, ValueError):
        steps = np.diff(np.asarray(column, dtype=np.float64)) if named else np.empty(0)
        steps = steps[steps != 0]  # a time may be repeated
        return bool(len(steps) and max((steps > 0).mean(), (steps < 0).mean()) >= _MOSTLY)
    return False


def _readings(times: Any, code: str | None, trace: Any, labels: list[Any]) -> Iterator[Clock]:
    """Each way to read a column: none if it is unreadable, two if day and month may be swapped."""
    first, pandas = _first(times), library_of(trace) == "pandas"
    if compact := _compact_times(times):
        layout, moments = compact
        ready = None
        if code and pandas:
            as_text = f"{code}.astype('int64').astype(str)"
            ready = _indexed_by(f"pd.to_datetime({as_text}, format='{layout}')", labels)
        yield Clock(moments, _seconds(moments), ready)
        return

    dated = isinstance(first, str) and not re.match(r"\s*\d{1,2}:", first)
    for day_first in (False, True) if dated and pandas else (False,):
        try:
            parsed = _parsed(times, pandas and dated, day_first, dated)
            seconds = _seconds(parsed)
        except (ValueError, TypeError, AttributeError):
            continue
        if not (code and isinstance(_first(parsed), datetime.date)):
            ready = None
        elif not pandas:
            ready = f"x.with_columns({code}.str.to_datetime())" if dated else "x"
        elif code == "x.index" and isinstance(first, datetime.datetime):
            ready = _indexed_by(None, labels)
        else:
            options = "utc=True, dayfirst=True" if day_first else "utc=True"
            ready = _indexed_by(f"pd.to_datetime({code}, {options})", labels)
        yield Clock(parsed, seconds, ready)


def _indexed_by(index: str | None, labels: list[Any]) -> str:
    """Code for a pandas trace `x` without its columns of times, and with this index if given."""
    readings = f"x.drop(columns={labels})" if labels else "x"
    return f"{readings}.set_axis({index})" if index else readings


def _compact_times(times: Iterable[object]) -> tuple[str, list[datetime.datetime]] | None:
    """The layout and the moments of times that are all digits, as in YYYYMMDDHHMM."""
    moments, layout = [], None
    for time in times:
        digits = str(time).strip().removesuffix(".0")
        layout = layout or _COMPACT_LAYOUTS.get(len(digits))
        if not (layout and _COMPACT_TIME.fullmatch(digits)):
            return None
        year, rest = int(digits[:4]), digits[4:].ljust(10, "0")
        month, day, hour, minute, second = (int(rest[i : i + 2]) for i in range(0, 10, 2))
        try:
            midnight = datetime.datetime(year, month, day)
        except ValueError:
            return None
        if hour > 24 or max(minute, second) >= 60:  # some loggers end a day at 24:00
            return None
        moments.append(midnight + datetime.timedelta(hours=hour, minutes=minute, seconds=second))
    return (layout, moments) if layout else None


def _parsed(times: Any, by_pandas: bool, day_first: bool, dated: bool) -> Any:
    if not isinstance(_first(times), str):
        return times
    if not dated:
        return [datetime.time.fromisoformat(re.sub(r"^(\d):", r"0\1:", text)) for text in times]
    if not by_pandas:
        return [datetime.datetime.fromisoformat(text.replace("Z", "+00:00")) for text in times]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of how it guesses the format
        return sys.modules["pandas"].to_datetime(times, utc=True, dayfirst=day_first)


def _seconds(times: Any) -> Floats:
    zoned = getattr(getattr(times, "dtype", None), "tz", None)
    values = times.to_numpy("datetime64[us]") if zoned else np.asarray(times)
    if values.dtype.kind in "Mm":
        known = values[~np.isnat(values)]
        return np.asarray((values - known[:1]) / np.timedelta64(1, "s"))
    return np.array([_second_of(x) for x in values] if values.dtype == object else values, float)


def _second_of(moment: object) -> Any:
    if isinstance(moment, datetime.datetime):
        return moment.replace(tzinfo=moment.tzinfo or datetime.timezone.utc).timestamp()
    if isinstance(moment, datetime.date):
        return moment.toordinal() * DAY
    if isinstance(moment, datetime.time):
        return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return _second_of(moment.start_time) if hasattr(moment, "start_time") else moment
