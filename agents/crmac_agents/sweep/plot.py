"""Draws a sweep's figure at the width of one column of a paper, to be read in greyscale too."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crmac_agents.labels import field_label, field_setting, value_text
from crmac_agents.outputs import as_label, colour, new_figure
from crmac_agents.sweep.columns import SweptMetric

Row = dict[str, Any]

COLUMN_INCHES = 3.5
_TYPE_POINTS = 8
_PANEL_INCHES, _AXIS_INCHES, _TEXT_LINE_INCHES = 1.8, 0.5, 0.16
# How many characters of that type fit along a panel's side, across its foot, and across the page.
_SIDE_LETTERS, _FOOT_LETTERS, _PAGE_LETTERS = 30, 40, 54
_MARKER_LETTERS = 8  # that a legend's sample of a line takes
_MARKERS = "os^Dv<>PX*"
_LINE_STYLES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_MOST_LISTED = 40  # lines in a legend, or values under an axis; the CSV has them all
_LOGARITHMIC_RATIO = 50  # of the largest value on the axis to the smallest


class _Line(NamedTuple):
    policy: str
    settings: tuple[str, ...]  # of the other varied fields

    @property
    def label(self) -> str:
        return _filled(", ".join([self.policy, *self.settings]), _PAGE_LETTERS - _MARKER_LETTERS)


class _Across(NamedTuple):
    """The horizontal axis. Values that are not all numbers stand at 0, 1, 2 and so on."""

    key: str
    categories: list[str]

    @classmethod
    def of(cls, key: str, rows: Sequence[Row]) -> "_Across":
        numeric = all(type(row[key]) in (int, float) for row in rows)
        return cls(key, [] if numeric else list(dict.fromkeys(str(row[key]) for row in rows)))

    def place_of(self, row: Row) -> float:
        return self.categories.index(str(row[self.key])) if self.categories else row[self.key]

    @property
    def names(self) -> list[str]:
        return [value_text(self.key, value) for value in self.categories]

    @property
    def numbered(self) -> bool:
        """Whether the values are too long for ticks, and are listed under the axis instead."""
        return len(self.names) * (max(map(len, self.names), default=0) + 1) > _FOOT_LETTERS

    def text(self, sources: Collection[str]) -> str:
        lines = [_filled("policy" if self.key == "policy" else field_label(self.key, sources))]
        if self.numbered and len(self.names) <= _MOST_LISTED:
            for number, name in enumerate(self.names, start=1):
                lines.append(_filled(f"({number}) {name}", subsequent_indent=" " * 6))
        return "\n".join(lines)


def sweep_figure(
    varied: Sequence[str],
    rows: Sequence[Row],
    metrics: Sequence[SweptMetric],
    sources: Collection[str],
) -> Figure:
    """A panel for each metric, one above the other, against the first varied field."""
    first, *others = varied or ["policy"]
    planned: dict[_Line, list[Row]] = {}  # so that a failed run does not reorder the legend
    for row in rows:
        line = _Line(row["policy"], tuple(field_setting(x, row[x]) for x in others))
        planned.setdefault(line, []).append(row)
    lines = {line: scored for line, own in planned.items() if (scored := _scored(own))}
    rows = _scored(rows)
    across = _Across.of(first, rows)
    labels = [line.label for line in lines] if varied and len(lines) <= _MOST_LISTED else []
    styles, columns = _styles(lines, across), _legend_columns(labels)
    foot, bars = across.text(sources), _meaning_of_bars(rows)
    text_lines = _count_lines([foot, bars]) + math.ceil(_count_lines(labels) / columns)
    height = _PANEL_INCHES * len(metrics) + _AXIS_INCHES + _TEXT_LINE_INCHES * (text_lines - 1)

    with rc_context({"font.size": _TYPE_POINTS}):
        figure = new_figure(COLUMN_INCHES, height, dpi=300)
        panels = figure.subplots(len(metrics), sharex=True, squeeze=False)[:, 0]
        for axes, metric in zip(panels, metrics, strict=True):
            for line, own in lines.items():
                _draw_line(axes, across, own, metric.column, styles[line])
            label = _side_label(metric.label(sources))
            if any(f"{metric.column}_user_0" in row for row in rows):
                label += "\nmean over users"
            axes.set_ylabel(as_label(label))
            axes.tick_params(labelsize=_TYPE_POINTS)
            axes.grid(color="#e0e0e0", linewidth=0.5)
        _label_across(panels[-1], across, rows, foot)
        if labels or bars:
            handles = panels[0].get_legend_handles_labels()[0] if labels else []
            figure.legend(
                handles,
                [as_label(label) for label in labels],
                loc="outside upper center",
                ncols=columns,
                columnspacing=1.0,
                handletextpad=0.5,
                handlelength=3.0,  # long enough to show the dashes
                frameon=False,
                title=bars or None,
            )
    return figure


def _scored(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["episode_return"] is not None]


def _styles(lines: Collection[_Line], across: _Across) -> dict[_Line, dict[str, Any]]:
    """The dashes tell the policy. The marker and colour tell any other settings."""
    policies = list(dict.fromkeys(line.policy for line in lines))
    settings = list(dict.fromkeys(line.settings for line in lines))
    styles = {}
    for number, line in enumerate(lines):
        policy = policies.index(line.policy)
        if across.categories:  # these are not joined, so the marker must tell everything
            mark, dashes = number, None
        else:
            mark = settings.index(line.settings) if line.settings else policy
            dashes = _LINE_STYLES[policy % len(_LINE_STYLES)]
        styles[line] = {
            "marker": _MARKERS[mark % len(_MARKERS)],
            "color": colour(mark),
            "linestyle": dashes or "none",
            "label": as_label(line.label),
        }
    return styles


def _draw_line(
    axes: Axes, across: _Across, rows: Sequence[Row], column: str, style: dict[str, Any]
) -> None:
    by_place = defaultdict(list)
    for row in rows:
        by_place[across.place_of(row)].append(row)
    places = sorted(by_place)
    low, middle, high = np.array([_spread(by_place[x], column) for x in places]).T
    axes.errorbar(
        places,
        middle,
        [middle - low, high - middle] if (high > low).any() else None,
        markersize=5,
        fillstyle="none",  # so that policies with equal scores all show
        capsize=2,
        linewidth=1,
        **style,
    )


def _spread(seeds: Sequence[Row], column: str) -> list[float]:
    """The median with the ends of its bar: the range over seeds, or one standard error.

    All seeds are scored on the same episodes, so their range is 0 for a policy that has no use for
    its seed. That must not make a simulated figure look exact.
    """
    values = [math.nan if row[column] is None else row[column] for row in seeds]
    if len(set(values)) > 1:
        return list(np.quantile(values, [0, 0.5, 1]))
    error = _standard_error(seeds[0], column) or 0.0
    return [values[0] - error, values[0], values[0] + error]


def _standard_error(row: Row, column: str) -> float | None:
    of_regret = row["regret_stderr"] or row["stderr"]
    if column == "share_of_optimum" and of_regret and row[column] not in (None, 1):
        return float(abs(of_regret * (1 - row[column]) / row["regret"]))
    if column == "cost_over_limit" and row[column] and row["interference_stderr"]:
        return float(abs(row["interference_stderr"] * row[column] / row["interference"]))
    return {"episode_return": row["stderr"], "regret": of_regret}.get(
        column, row.get(f"{column}_stderr")
    )


def _meaning_of_bars(rows: Sequence[Row]) -> str:
    simulated = [bool(row["episodes"]) for row in rows]
    how = "simulated" if all(simulated) else "partly simulated"
    if len({row["seed"] for row in rows}) == 1:
        return f"{how}; bars: one standard error, if known" if any(simulated) else ""
    if any(simulated):
        return f"{how}; median and range over seeds,\nor one standard error where the seeds agree"
    return "median and range over seeds"


def _side_label(label: str) -> str:
    """If it is too long for one line, the unit starts a new one."""
    parts = [label] if len(label) <= _SIDE_LETTERS else re.split(r" (?=\()", label, maxsplit=1)
    return "\n".join(_filled(part, _SIDE_LETTERS, max_lines=3) for part in parts)


def _label_across(axes: Axes, across: _Across, rows: Sequence[Row], text: str) -> None:
    axes.set_xlabel(as_label(text), multialignment="left" if across.numbered else "center")
    if count := len(across.categories):
        every = math.ceil(count * 4 / _FOOT_LETTERS) if across.numbered else 1
        names = [f"({n + 1})" for n in range(count)] if across.numbered else across.names
        axes.set_xticks(range(0, count, every), [as_label(name) for name in names[::every]])
        axes.set_xlim(-0.5, count - 0.5)
        return
    places = {row[across.key] for row in rows}
    if len(places) > 2 and 0 < _LOGARITHMIC_RATIO * min(places) <= max(places):
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5, integer=all(isinstance(x, int) for x in places))


def _legend_columns(labels: Sequence[str]) -> int:
    widest = _MARKER_LETTERS + max(map(len, labels), default=0)
    return max(1, min(len(labels), _PAGE_LETTERS // widest))


def _filled(text: str, width: int = _FOOT_LETTERS, **options: Any) -> str:
    return textwrap.fill(text, width, break_on_hyphens=False, **options)


def _count_lines(texts: Iterable[str]) -> int:
    return sum(len(text.splitlines()) for text in texts)
