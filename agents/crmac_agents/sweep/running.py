"""Runs the grid points that a sweep's folder does not hold yet, and stores each as it finishes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from crmac_agents.folders import holds_files
from crmac_agents.labels import UNIT_FORMULAS
from crmac_agents.sweep.backends import Backend
from crmac_agents.sweep.columns import SweptMetric, stored_name
from crmac_agents.sweep.grid_points import GridPoint, PointResult, load_result, save_result
from crmac_agents.sweep.summary import row_of, write_summary
from crmac_baselines.metrics import BUILT_IN, Metrics, built_in_metrics
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.storage import check_writable, write_text
from crmac_gym import Scenario
from crmac_gym.scenario.field_types import means_none

TRACEBACK_FILE = "traceback.txt"
_DECIDING_METRICS = {"n_users", "queue_size", "slot_harvest_formula"}  # which names mean anything


def run_sweep(
    points: Sequence[GridPoint], out: Path, backend: Backend, metrics: Sequence[SweptMetric] = ()
) -> list[dict[str, Any]]:
    """Run the points, write the CSV and plot, and return the rows."""
    check_writable(*(out / f"sweep.{kind}" for kind in ("csv", "png", "pdf")))
    if any(metric.needs_metrics for metric in metrics):
        named = {one.name: one.formula for one in metrics if one.formula}
        if _DECIDING_METRICS.isdisjoint(points[0].values):  # a mistake would fail all points
            _check_metrics(Scenario.from_dict(points[0].scenario), metrics)
        own = {stored_name(formula): formula for formula in named.values()}
        points = [point.model_copy(update={"metrics": own}) for point in points]
    results = run_grid(points, out, backend)
    rows = [row_of(*pair, metrics) for pair in zip(points, results, strict=True)]
    columns = dict.fromkeys(name for row in rows for name in row)
    rows = [columns | dict.fromkeys(one.column for one in metrics) | row for row in rows]
    write_summary(out, points, rows, metrics, unit_sources_in(points))
    return rows


def _check_metrics(scenario: Scenario, metrics: Sequence[SweptMetric]) -> None:
    Metrics(scenario, {one.name: one.formula for one in metrics if one.formula})
    for name in (one.name for one in metrics if one.name in BUILT_IN and not one.formula):
        if name not in built_in_metrics(scenario):
            raise ValueError(f"The metric {name} needs a scenario with {BUILT_IN[name].needs}.")


def unit_sources_in(points: Sequence[GridPoint]) -> set[str]:
    """The `unit_sources` of any point, so that no axis claims a unit that some points lack."""
    settings = [point.scenario | point.values for point in points]
    sources = {
        name for fields in settings for name in UNIT_FORMULAS if not means_none(fields.get(name))
    }
    if any(fields.get("queue_size") for fields in settings):
        sources.add("age" if all(fields.get("queue_is_age") for fields in settings) else "queue")
    return sources


def run_grid(points: Sequence[GridPoint], out: Path, backend: Backend) -> list[PointResult]:
    """Each point's result, running those that `out` does not hold yet, with all their metrics.

    A failed point is not stored, so the next run retries it. Nor is a user's own scheme in a sweep.
    A point's folder in `runs` keeps its traceback, and its trained policy if its worker shares this
    disk.
    """
    folders = {point.key: out / "runs" / point.key for point in points}
    paths = {point.key: out / "cells" / f"{point.key}.json" for point in points if point.stored}
    results = {key: load_result(path) for key, path in paths.items() if path.exists()}
    distinct = {x.key: x.model_copy(update={"folder": folders[x.key].absolute()}) for x in points}
    waiting = [x for key, point in distinct.items() if (x := _to_run(point, results.get(key)))]
    for point in waiting[:1]:  # the rest go to the same two folders
        check_writable(out / "cells" / f"{point.key}.json", folders[point.key] / TRACEBACK_FILE)
    (out / "runs").mkdir(parents=True, exist_ok=True)  # a worker that sees it shares this disk
    with ProgressBar("Sweeping", len(waiting)) as progress:
        for point, result in backend(waiting) if waiting else ():
            if result.traceback:
                write_text(folders[point.key] / TRACEBACK_FILE, result.traceback)
            if result.error is None:
                if point.stored:
                    save_result(paths[point.key], point, result)
                (folders[point.key] / TRACEBACK_FILE).unlink(missing_ok=True)
            elif point.key in results:  # only a further metric has failed
                result = results[point.key].model_copy(update={"error": result.error})
            results[point.key] = result
            progress.advance()
    for key, result in results.items():
        result.folder = str(folders[key]) if holds_files(folders[key]) else None
    return [results[point.key] for point in points]


def _to_run(point: GridPoint, stored: PointResult | None) -> GridPoint | None:
    """If a stored point lacks a metric, it runs again, and keeps those that it had."""
    if stored is None or stored.score is None:
        return point
    held = stored.score.metrics
    if point.metrics is None or (held and point.metrics.keys() <= held.keys()):
        return None
    kept = {name: name[1:] for name in held if name == stored_name(name[1:])}
    return point.model_copy(update={"metrics": kept | point.metrics})
