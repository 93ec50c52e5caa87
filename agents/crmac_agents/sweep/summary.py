"""Writes a sweep's results as a CSV table and a plot."""

import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from crmac_agents.outputs import write_csv, write_pdf, write_png
from crmac_agents.stored_score import Score
from crmac_agents.sweep.columns import RETURN, SweptMetric
from crmac_agents.sweep.grid_points import GridPoint, PointResult
from crmac_agents.sweep.plot import sweep_figure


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
    """The figure shows the metrics that were asked for, or else the return."""
    write_csv(out / "sweep.csv", rows)
    drawn = [metric for metric in metrics if metric.drawn] or [RETURN]
    figure = sweep_figure(varied, rows, drawn, sources)
    write_png(out / "sweep.png", figure)
    write_pdf(out / "sweep.pdf", figure)
