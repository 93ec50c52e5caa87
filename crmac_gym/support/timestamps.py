"""The times that a pandas or polars trace may carry. Neither library is a dependency."""

import datetime
import re
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import ScenarioWarning

_JITTER = 0.05  # of a step: no logger's clock is perfect
_DAY = 86_400
_TYPE_OF_TIME = re.compile(r"date|time|duration|period", re.IGNORECASE)
_NAME_OF_TIME = re.compile(r"(t|ts|time|date|epoch|unix)(stamp|time)?([_ (\[].*)?", re.IGNORECASE)
_WRITTEN_TIME = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}:\d\d)")


class _Clock(NamedTuple):
    times: Any
    library: str
    column: Any  # None for an index


def without_times(name: str, trace: Any) -> Any:
    """The readings alone, with a warning if their times are not one even step apart."""
    library = type(trace).__module__.partition(".")[0]
    if library not in ("pandas", "polars"):
        return trace
    labels = list(getattr(trace, "columns", ()))
    timed = [x for x in labels if _holds_times(trace[x], x) and len(labels) > 1]
    clocks = [_Clock(trace[label], library, label) for label in timed]
    if hasattr(trace, "iloc"):
        levels = map(trace.index.get_level_values, range(trace.index.nlevels))
        clocks += [_Clock(x, library, None) for x in levels if _holds_times(x, x.name)]
    faults = [_fault(name, clock) for clock in clocks]
    if faults and all(faults):  # beside a column of hours, one of dates repeats itself
        warnings.warn(f"{name}: {faults[-1]}", ScenarioWarning, stacklevel=2)
    if not timed:
        return trace
    return trace.drop(timed) if library == "polars" else trace.drop(columns=timed)


def _holds_times(column: Any, label: Any) -> bool:
    first = next(iter(column), None)
    if _TYPE_OF_TIME.match(str(getattr(column, "dtype", ""))):
        return True
    if isinstance(first, str):
        return bool(_WRITTEN_TIME.match(first))
    return isinstance(first, datetime.date | datetime.time) or bool(
        _NAME_OF_TIME.fullmatch(str(label))
    )


def _fault(name: str, clock: _Clock) -> str | None:
    """The first step that is wrong, and the line that mends it."""
    try:
        times = _parsed(clock)
        seconds = _seconds(times)
    except (ValueError, TypeError):
        return "its times cannot be read, so gaps went unchecked; parse them into date-times first"
    steps = np.diff(seconds)
    if np.isnan(seconds).any():
        return f"row {np.isnan(seconds).argmax()} has no time; give it one, or drop the row"
    if isinstance(next(iter(times), None), datetime.time):
        steps = (steps + _DAY / 2) % _DAY - _DAY / 2
    usual = float(np.quantile(np.abs(steps[steps != 0]), 0.5, method="lower")) if steps.any() else 1
    odd = np.flatnonzero(np.abs(steps - usual) > _JITTER * usual)
    listed = list(times) if len(odd) else []
    odd = odd[[not _follows_the_calendar(listed[x], listed[x + 1], usual) for x in odd]]
    if not len(odd):
        return None
    row = odd[(steps[odd] < 0).argmax()]  # rows that are out of order also look like gaps
    before, after, skipped = listed[row], listed[row + 1], steps[row] / usual
    if skipped < 0:
        kind, what = "order", f"its rows are out of order, first where {after} follows {before}"
    elif skipped == 0:
        kind, what = "repeat", f"a time is repeated, first {after}"
    elif skipped > 1.5 and abs(skipped - round(skipped)) <= 2 * _JITTER:
        kind, what = "gap", f"rows are missing, first between {before} and {after}"
    else:
        kind, what = "uneven", f"its steps are uneven, first between {before} and {after}"
    mend = _mend(kind, name, clock, usual)
    return f"{what}, and each row is taken for one slot. For a trace x, use: {mend}"


def _parsed(clock: _Clock) -> Any:
    if not isinstance(next(iter(clock.times), None), str):
        return clock.times
    if clock.library == "polars":
        return [datetime.datetime.fromisoformat(x.replace("Z", "+00:00")) for x in clock.times]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of how it guesses the format
        return sys.modules["pandas"].to_datetime(clock.times, utc=True)


def _seconds(times: Any) -> Floats:
    """From any origin, and in UTC if they have a zone. Plain numbers keep their own unit."""
    zoned = getattr(getattr(times, "dtype", None), "tz", None)
    values = times.to_numpy("datetime64[us]") if zoned else np.asarray(times)
    if values.dtype.kind in "Mm":
        return np.asarray((values - values[:1]) / np.timedelta64(1, "s"))
    return np.array([_second_of(x) for x in values] if values.dtype == object else values, float)


def _second_of(moment: Any) -> Any:
    if isinstance(moment, datetime.datetime):
        return moment.replace(tzinfo=moment.tzinfo or datetime.timezone.utc).timestamp()
    if isinstance(moment, datetime.date):
        return moment.toordinal() * _DAY
    if isinstance(moment, datetime.time):
        return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return _second_of(moment.start_time) if hasattr(moment, "start_time") else moment


def _follows_the_calendar(before: Any, after: Any, usual: float) -> bool:
    """A step that is even on the wall clock, or is so but for a leap day or a change of year.

    A typical meteorological year takes each month from another year.
    """
    if not (isinstance(before, datetime.datetime) and isinstance(after, datetime.datetime)):
        return False
    skipped = (after.replace(tzinfo=None) - before.replace(tzinfo=None)).total_seconds() - usual
    days, leaps = skipped / _DAY, (before.month, before.day, after.month) == (2, 28, 3)
    off_season = abs((days + 182) % 365.25 - 182)
    another_year = abs(days) > 360 and off_season < 2 and after.day <= 1
    return days.is_integer() and (days == 0 or (days == 1 and leaps) or another_year)


def _mend(kind: str, name: str, clock: _Clock, usual: float) -> str:
    label, dark = repr(clock.column), kind == "gap" and "harvest" in name
    remark = " (if nothing was harvested then)" * dark
    first = next(iter(clock.times))
    if kind in ("gap", "uneven") and isinstance(first, int | float | np.number | datetime.time):
        return f"np.interp to one reading every {usual:g} of its time's units"
    every = f"'{usual:.0f}s'" if float(usual).is_integer() else f"'{1e6 * usual:.0f}us'"
    if clock.library == "polars":
        start = "x" + f".with_columns(x[{label}].str.to_datetime())" * isinstance(first, str)
        last = f".group_by_dynamic({label}, every={every}).agg(pl.all().last())"
        filled = ".fill_null(0)" if dark else ".fill_null(strategy='forward')"
        lines = {
            "order": f".sort({label})",
            "repeat": f".unique({label}, keep='first', maintain_order=True)",
        }
        even = f".sort({label}){last}.upsample({label}, every={every}){filled}{remark}"
        return start + lines.get(kind, even)
    start = "x" if clock.column is None else f"x.set_index({label})"
    start += ".pipe(lambda x: x.set_axis(pd.to_datetime(x.index)))" * isinstance(first, str)
    lines = {"order": ".sort_index()", "repeat": ".groupby(level=0).first()"}
    filled = ".fillna(0)" if dark else ".ffill()"
    return start + lines.get(kind, f".resample({every}).last(){filled}{remark}")
