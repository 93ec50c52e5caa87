"""Writes a sweep's results as a CSV table and a plot."""

import json
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from crmac_agents.outputs import write_csv, write_pdf, write_png
from crmac_agents.overrides import field_of
from crmac_agents.stored_score import CONSTRAINED_FIGURES, PER_SLOT_ERRORS, Score
from crmac_agents.sweep.columns import RETURN, SweptMetric
from crmac_agents.sweep.grid_points import GridPoint, PointResult
from crmac_agents.sweep.plot import sweep_figure
from crmac_gym import Levels


def row_of(
    point: GridPoint, result: PointResult, metrics: Sequence[SweptMetric] = ()
) -> dict[str, Any]:
    values = {key: _as_entry(value) for key, value in point.values.items()}
    stored = result.score.model_dump() if result.score else {}
    optional = ["constrained", *CONSTRAINED_FIGURES]  # for a problem with no price
    elsewhere = [*optional, *PER_SLOT_ERRORS, "metrics", "metric_errors"]
    usual = [name for name in Score.model_fields if name not in elsewhere]
    score = {name: stored.get(name) for name in usual}
    further = {name: getattr(result.score, name) for name in optional if stored.keys() & optional}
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
        **further,
        **(result.score.per_slot_errors if result.score else dict.fromkeys(PER_SLOT_ERRORS)),
        "policy_label": point.label or point.policy,
    }


def under_labels(rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows as a reader sees them, with each policy under the name that it was given."""
    return [row | {"policy": row["policy_label"]} for row in rows]


def _as_entry(value: object) -> Any:
    """Whatever was typed, as a finite number or text, which both CSV and JSON can hold."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(
    out: Path,
    points: Sequence[GridPoint],
    rows: list[dict[str, Any]],
    metrics: Sequence[SweptMetric],
    sources: Collection[str],
) -> None:
    """The figure shows the metrics that were asked for, or else the return."""
    write_csv(out / "sweep.csv", rows)
    drawn = [metric for metric in metrics if metric.drawn] or [RETURN]
    figure = sweep_figure(*_at_their_means(points, under_labels(rows)), drawn, sources)
    write_png(out / "sweep.png", figure)
    write_pdf(out / "sweep.pdf", figure)


def _at_their_means(
    points: Sequence[GridPoint], rows: list[dict[str, Any]]
) -> tuple[list[str], list[dict[str, Any]]]:
    """The keys and rows to draw. Distributions whose means all differ stand at those means."""
    varied = list(points[0].values)
    if not varied or all(isinstance(row[varied[0]], int | float) for row in rows):
        return varied, rows
    key, *others = varied
    means = {str(row[key]): _mean_of(key, point) for point, row in zip(points, rows, strict=True)}
    mean_key = f"{field_of(key)}.mean"
    if None in means.values() or len(set(means.values())) < len(means) or mean_key in others:
        return varied, rows
    return [mean_key, *others], [row | {mean_key: means[str(row[key])]} for row in rows]


def _mean_of(key: str, point: GridPoint) -> float | None:
    """None unless the key gives all users one distribution."""
    given, part = point.values[key], key.partition(".")[2]
    if part and isinstance(whole := point.scenario.get(field_of(key)), dict):
        given = whole | {part: given}
    try:
        return Levels.from_dict(given).mean if isinstance(given, dict) else None
    except ValueError:  # its run has failed, and says why
        return None
