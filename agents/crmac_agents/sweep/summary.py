"""Writes a sweep's results as a CSV table and a plot."""

import json
import math
import textwrap
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from crmac_agents.labels import field_label
from crmac_agents.outputs import as_label, colour, new_figure, write_csv, write_pdf, write_png
from crmac_agents.stored_score import Score
from crmac_agents.sweep.columns import SweptMetric
from crmac_agents.sweep.grid_points import GridPoint, PointResult

_MARKERS = "os^Dv<>"
_LINE_STYLES = ("-", "--", ":", "-.")


def row_of(
    point: GridPoint, result: PointResult, metrics: Sequence[SweptMetric] = ()
) -> dict[str, Any]:
    values = {key: _as_entry(value) for key, value in point.values.items()}
    names = [name for name in Score.model_fields if not name.startswith("metric")]
    score = {name: getattr(result.score, name, None) for name in names}
    for metric in metrics:
        score |= metric.columns(result.score)
    return {
        **values,
        "policy": point.policy,
        "seed": point.seed,
        **score,
        "rewards": point.hyperparameters.get("rewards"),
        **result.model_dump(include={"steps", "seconds", "error"}),
        "held_out": result.score and (result.held_out or not result.score.episodes),
        "folder": result.folder and f"runs/{point.key}",  # within the sweep's
        "notes": " ".join(filter(None, [result.note, result.remark])) or None,
    }


def _as_entry(value: object) -> Any:
    """Whatever was typed, as a finite number or text, which both CSV and JSON can hold."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(
    out: Path,
    varied: list[str],
    rows: list[dict[str, Any]],
    metrics: Sequence[SweptMetric],
    sources: Collection[str],
) -> None:
    """The plot has a panel for the return, and one for each metric."""
    write_csv(out / "sweep.csv", rows)
    panels = {"episode_return": "episode return"} | {
        one.column: one.label(sources) for one in metrics
    }
    width = min(len(panels), 2 if len(panels) == 4 else 3)
    height = -(-len(panels) // width)
    figure = new_figure(2 + 4.2 * width, 0.5 + 3.4 * height) if metrics else new_figure(8, 4.5)
    finished = [row for row in rows if row["episode_return"] is not None]
    for place, (column, label) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(height, width, place)
        _draw(axes, varied or ["policy"], finished, column)
        if any(f"{column}_user_0" in row for row in rows):
            label += ", mean over users"
        axes.set_ylabel(as_label(textwrap.fill(label, 40)))
    if finished:
        handles = figure.axes[0].get_legend_handles_labels()
        title = "median and range\nover seeds"
        figure.legend(*handles, loc="outside right center", frameon=False, title=title)
    write_png(out / "sweep.png", figure)
    write_pdf(out / "sweep.pdf", figure)


def _draw(axes: Axes, varied: list[str], rows: list[dict[str, Any]], column: str) -> None:
    """The first varied field goes across, with a line for each policy and other value."""
    across, *others = varied
    numeric = all(isinstance(row[across], int | float) for row in rows)
    lines: dict[tuple[str, str], dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        rest = "".join(f", {key}={row[key]}" for key in others)
        place = row[across] if numeric else as_label(str(row[across]))
        lines[row["policy"], rest][place].append(math.nan if row[column] is None else row[column])

    policies, rests = (list(dict.fromkeys(key[part] for key in lines)) for part in (0, 1))
    for (policy, rest), points in lines.items():
        places = sorted(points) if numeric else list(points)
        low, median, high = np.array([np.quantile(points[x], [0, 0.5, 1]) for x in places]).T
        axes.errorbar(
            places,
            median,
            [median - low, high - median],
            marker=_MARKERS[policies.index(policy) % len(_MARKERS)],
            markersize=8,
            fillstyle="none",  # so that policies with equal scores all show
            capsize=3,
            color=colour(policies.index(policy)),
            linestyle=_LINE_STYLES[rests.index(rest) % len(_LINE_STYLES)],
            label=as_label(policy + rest),
        )
    axes.set_xlabel(as_label(field_label(across)))
