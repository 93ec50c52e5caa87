"""Sweeps: scenario values × policies × seeds, in parallel, resumable."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from crmac_agents import learners
from crmac_agents.folders import holds_files
from crmac_agents.labels import UNIT_FORMULAS
from crmac_agents.overrides import field_of, refuse_overridden
from crmac_agents.sweep.backends import Backend
from crmac_agents.sweep.cells import Cell, Outcome, load_outcome, save_outcome
from crmac_agents.sweep.columns import SweptMetric, stored_name
from crmac_agents.sweep.summary import row_of, write_summary
from crmac_baselines.metrics import Metrics
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.storage import write_text
from crmac_gym import Scenario
from crmac_gym.scenario import as_stored
from crmac_gym.support.inputs import check_count, choose
from crmac_gym.support.moved import forward_moved

MOST_CELLS = 100_000
TRACEBACK_FILE = "traceback.txt"

forward_moved(__name__, {"fair_scores": "task_scores", "trained": "trained_policy"}, {})


def plan_cells(
    scenario: Scenario,
    varied: Mapping[str, Sequence[Any]],
    policies: Sequence[str],
    seeds: Sequence[int],
    hyperparameters: Mapping[str, Any],
    episodes: int | None,
    shadow_price: bool = False,
) -> list[Cell]:
    """Every combination. A mistake that would fail all cells is refused here instead."""
    for key, values in varied.items():
        field_of(key)  # refuses a misspelt field
        if not values:
            raise ValueError(f"{key} has no values to take; write {key}=1,2,3.")
    for order in (list(varied), list(varied)[::-1]):  # each labels a column, so each must hold
        refuse_overridden([*order, *["price"] * shadow_price])
    names = [choose("policy", name, [*POLICY_NAMES, *learners.LEARNERS]) for name in policies]
    settings = {
        name: learners.hyperparameters(name, hyperparameters) if name in learners.LEARNERS else {}
        for name in names
    }
    episodes = None if episodes is None else check_count("episodes", episodes)
    count = math.prod(map(len, [*varied.values(), settings, seeds]))
    if not 1 <= count <= MOST_CELLS:
        raise ValueError(
            f"These values, policies and seeds make {count:,} cells; a sweep has 1 to "
            f"{MOST_CELLS:,}."
        )
    grid = itertools.product(itertools.product(*varied.values()), settings, seeds)
    return [
        Cell(
            scenario=as_stored(scenario.to_dict()),
            values=dict(zip(varied, values, strict=True)),
            shadow_price=shadow_price,
            policy=name,
            seed=seed,
            hyperparameters=settings[name],
            episodes=episodes,
        )
        for values, name, seed in grid
    ]


def run_sweep(
    cells: Sequence[Cell], out: Path, backend: Backend, metrics: Sequence[SweptMetric] = ()
) -> list[dict[str, Any]]:
    """Run the cells, write the CSV and plot, and return the rows."""
    if any(metric.needs_metrics for metric in metrics):
        named = {one.name: one.formula for one in metrics if one.formula}
        if "n_users" not in cells[0].values:  # a mistake would fail all cells
            Metrics(Scenario.from_dict(cells[0].scenario), named)
        own = {stored_name(formula): formula for formula in named.values()}
        cells = [cell.model_copy(update={"metrics": own}) for cell in cells]
    outcomes = run_cells(cells, out, backend)
    rows = [row_of(*pair, metrics) for pair in zip(cells, outcomes, strict=True)]
    columns = dict.fromkeys(name for row in rows for name in row)
    rows = [columns | dict.fromkeys(one.column for one in metrics) | row for row in rows]
    write_summary(out, list(cells[0].values), rows, metrics, _formula_fields(cells))
    return rows


def _formula_fields(cells: Sequence[Cell]) -> set[str]:
    """The formulas that any cell sets, so that no axis claims a unit that some points lack."""
    settings = (cell.scenario | cell.values for cell in cells)
    return {
        name
        for fields in settings
        for name in UNIT_FORMULAS
        if str(fields.get(name)).strip().lower() != "none"
    }


def run_cells(cells: Sequence[Cell], out: Path, backend: Backend) -> list[Outcome]:
    """Each cell's outcome, running those that `out` does not hold yet, with all their metrics.

    A failed cell is not stored, so the next run retries it. A cell's folder in `runs` keeps its
    traceback, and its trained policy if its worker shares this disk.
    """
    for part in ("cells", "runs"):
        (out / part).mkdir(parents=True, exist_ok=True)
    folders = {cell.key: out / "runs" / cell.key for cell in cells}
    paths = {cell.key: out / "cells" / f"{cell.key}.json" for cell in cells}
    outcomes = {key: load_outcome(path) for key, path in paths.items() if path.exists()}
    distinct = {x.key: x.model_copy(update={"folder": folders[x.key].absolute()}) for x in cells}
    waiting = [x for key, cell in distinct.items() if (x := _to_run(cell, outcomes.get(key)))]
    with ProgressBar("Sweeping", len(waiting)) as progress:
        for cell, outcome in backend(waiting) if waiting else ():
            if outcome.traceback:
                write_text(folders[cell.key] / TRACEBACK_FILE, outcome.traceback)
            if outcome.error is None:
                save_outcome(paths[cell.key], cell, outcome)
                (folders[cell.key] / TRACEBACK_FILE).unlink(missing_ok=True)
            elif cell.key in outcomes:  # only a further metric has failed
                outcome = outcomes[cell.key].model_copy(update={"error": outcome.error})
            outcomes[cell.key] = outcome
            progress.advance()
    for key, outcome in outcomes.items():
        outcome.folder = str(folders[key]) if holds_files(folders[key]) else None
    return [outcomes[cell.key] for cell in cells]


def _to_run(cell: Cell, stored: Outcome | None) -> Cell | None:
    """If a stored cell lacks a metric, it runs again, and keeps those that it had."""
    if stored is None or stored.score is None:
        return cell
    held = stored.score.metrics
    if cell.metrics is None or (held and cell.metrics.keys() <= held.keys()):
        return None
    kept = {name: name[1:] for name in held if name == stored_name(name[1:])}
    return cell.model_copy(update={"metrics": kept | cell.metrics})
