"""Checks that a trace's rows are evenly spaced in time, and says how to fix them if not."""

import calendar
import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np

from crmac_gym.support.arrays import Floats, Ints
from crmac_gym.support.inputs import ScenarioWarning
from crmac_gym.traces.times import DAY, Clock, clocks_of, library_of, time_columns, time_levels

_JITTER = 0.05  # of a step: no logger's clock is perfect
_UNREAD = (
    "its times cannot be read, so gaps went unchecked; parse them into one column of date-times, "
    "as with pd.to_datetime(..., format=...)"
)


class _Steps(NamedTuple):
    clock: Clock
    steps: Floats
    usual: float
    odd: Ints  # the rows after which the step is not the usual one


def without_times(name: str, trace: Any, in_order: bool = True) -> Any:
    """The readings alone. If they are to be `in_order`, a fault in their times is warned of."""
    if not (library := library_of(trace)):
        return trace
    if hasattr(trace, "collect"):
        raise ValueError(f"{name} is a lazy frame; give x.collect().")
    labels = time_columns(trace)
    if in_order and (labels or time_levels(trace)):
        read = map(_steps_of, clocks_of(trace, labels))
        best = min(read, key=_misfit, default=None)
        if best is None or len(best.odd):
            fault = _UNREAD if best is None else _fault(best, name, library, labels)
            warnings.warn(f"{name}: {fault}", ScenarioWarning, stacklevel=2)
    if not labels:
        return trace
    return trace.drop(labels) if library == "polars" else trace.drop(columns=labels)


def _misfit(found: _Steps) -> tuple[int, float]:
    return len(found.odd), float(np.abs(found.steps[found.odd]).sum())


def _steps_of(clock: Clock) -> _Steps:
    steps = np.diff(clock.seconds)
    if isinstance(next(iter(clock.times), None), datetime.time):
        steps = (steps + DAY / 2) % DAY - DAY / 2
    sizes = np.abs(steps[np.abs(steps) > 0])
    usual = float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else 1.0
    odd = np.flatnonzero(~(np.abs(steps - usual) <= _JITTER * usual))
    times = list(clock.times) if len(odd) else []
    excused = [
        not np.isnan(steps[x]) and _by_the_calendar(times[x], times[x + 1], usual) for x in odd
    ]
    return _Steps(clock._replace(times=times), steps, usual, odd[~np.array(excused, dtype=bool)])


def _by_the_calendar(before: object, after: object, usual: float) -> bool:
    """A step that is even on the wall clock, but for a month's length, a leap day or the year.

    A typical meteorological year takes each month from another year.
    """
    if not (isinstance(before, datetime.datetime) and isinstance(after, datetime.datetime)):
        return False
    days = (
        (after.replace(tzinfo=None) - before.replace(tzinfo=None)).total_seconds() - usual
    ) / DAY
    monthly = usual >= 28 * DAY and abs(days) <= 3
    leap_day = days == 1 and (after.month, after.day) == (3, 1) and calendar.isleap(after.year)
    another_year = abs(days) > 360 and abs((days + 182) % 365.25 - 182) < 2 and after.day == 1
    return days.is_integer() and (days == 0 or monthly or leap_day or another_year)


def _fault(found: _Steps, name: str, library: str, labels: list[Any]) -> str:
    """The first step that is wrong, and the line that fixes it."""
    clock, steps, usual, odd = found
    if (unknown := np.isnan(clock.seconds)).any():
        return f"row {unknown.argmax()} has no time; give it one, or drop the row"
    # Rows that are out of order also look like gaps, but so do a typical year's months.
    years = np.abs(steps[np.abs(steps) > 360 * DAY]) if clock.as_code else ()
    row = odd[0 if len(years) > 1 else (steps[odd] < 0).argmax()]
    (before, after), skipped = clock.times[row : row + 2], steps[row] / usual
    if skipped < 0:
        kind, what = "order", f"its rows are out of order, first where {after} follows {before}"
    elif skipped == 0:
        kind, what = "repeat", f"a time is repeated, first {after}"
    elif skipped > 1.5 and abs(skipped - round(skipped)) <= 2 * _JITTER:
        kind, what = "gap", f"rows are missing, first between {before} and {after}"
    else:
        kind, what = "uneven", f"its steps are uneven, first between {before} and {after}"
    if len(years) > 1:
        fix = "Its months are from different years: first give all one, as coerce_year does"
    elif clock.as_code is None:
        fix = (
            "To be told how to fix it, give one row for each time, and date-times as the only "
            "index or column of times: see pd.to_datetime(..., unit=... or format=...) and unstack"
        )
    else:
        lines = _polars_lines(repr(labels[0])) if library == "polars" else _PANDAS_LINES
        dark = kind == "gap" and "harvest" in name
        line = lines.get(kind) or lines["even"] + lines["zeros" if dark else "held"]
        every = f"{usual:.0f}s" if usual.is_integer() else f"{1e9 * usual:.0f}ns"
        remark = " (if nothing was harvested then)" if dark else ""
        fix = f"For a trace x, use: {clock.as_code}{line.replace('STEP', every)}{remark}"
    return f"{what}, and each row is taken for one slot. {fix}"


_PANDAS_LINES = {
    "order": ".sort_index()",
    "repeat": ".groupby(level=0).first()",
    "even": ".resample('STEP').last()",
    "zeros": ".fillna(0)",
    "held": ".ffill()",
}


def _polars_lines(label: str) -> dict[str, str]:
    return {
        "order": f".sort({label})",
        "repeat": f".unique({label}, keep='first', maintain_order=True)",
        "even": f".sort({label}).group_by_dynamic({label}, every='STEP').agg(pl.all().last())"
        f".upsample({label}, every='STEP')",
        "zeros": ".fill_null(0)",
        "held": ".fill_null(strategy='forward')",
    }
