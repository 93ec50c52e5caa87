"""A sweep's tidy table and its plot."""

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from crmac_agents.outputs import as_label, colour, new_figure, write_csv, write_png
from crmac_agents.stored_score import Score
from crmac_agents.sweep.cells import Cell, Outcome

_MARKERS = "os^Dv<>"
_LINE_STYLES = ("-", "--", ":", "-.")


def row_of(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    values = {key: _as_entry(value) for key, value in cell.values.items()}
    score = outcome.score.model_dump() if outcome.score else dict.fromkeys(Score.model_fields)
    return {
        **values,
        "policy": cell.policy,
        "seed": cell.seed,
        **score,
        "rewards": cell.hyperparameters.get("rewards"),
        **outcome.model_dump(exclude={"score"}),
    }


def _as_entry(value: Any) -> Any:
    """Whatever was typed, as a finite number or text, which both CSV and JSON can hold."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(out: Path, varied: list[str], rows: list[dict[str, Any]]) -> None:
    """The plot has the first varied field across, and a line for each policy and other value."""
    write_csv(out / "sweep.csv", rows)
    across, *others = varied or ["policy"]
    finished = [row for row in rows if row["error"] is None]
    numeric = all(isinstance(row[across], int | float) for row in finished)
    lines: dict[tuple[str, str], dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in finished:
        rest = "".join(f", {key}={row[key]}" for key in others)
        place = row[across] if numeric else as_label(str(row[across]))
        lines[row["policy"], rest][place].append(row["episode_return"])

    figure = new_figure(8, 4.5)
    axes = figure.subplots()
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
    axes.set(xlabel=as_label(across), ylabel="episode return (median and range over seeds)")
    if lines:
        figure.legend(loc="outside right center", frameon=False)
    write_png(out / "sweep.png", figure)
