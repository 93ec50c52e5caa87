"""The errors of the throughput and the interference, in what the commands store and print."""

import csv
import pickle
from pathlib import Path

import pytest

from cases import TINY
from crmac_agents.stored_score import PER_SLOT_ERRORS, Score
from crmac_agents.sweep import plan_grid, run_sweep
from crmac_agents.sweep.grid_points import run_point
from crmac_baselines import make_policy
from crmac_baselines.api.scorer import Scorer


def scored(episodes):
    return Scorer(episodes)(make_policy("full-power", TINY), TINY)


@pytest.mark.parametrize("episodes", [None, 30])
def test_evaluate_and_a_sweep_give_them(crmac, episodes):
    expected = [getattr(scored(episodes), name) for name in PER_SLOT_ERRORS]
    assert all(expected) == bool(episodes)
    more = ["--episodes", episodes] if episodes else []
    printed = crmac("evaluate full-power --scenario tiny.json --json", *more).json
    assert [printed[name] for name in PER_SLOT_ERRORS] == expected

    points = plan_grid(TINY, {}, ["full-power"], [0], {}, episodes)
    for backend in (lambda waiting: map(run_point, waiting), None):  # run, and then as stored
        run_sweep(points, Path("s"), backend)
        (row,) = csv.DictReader(Path("s/sweep.csv").read_text().splitlines())
        assert [float(row[name]) for name in PER_SLOT_ERRORS] == expected


def test_an_exact_score_is_stored_without_them():
    assert Score.of(scored(None)).model_dump().keys().isdisjoint(PER_SLOT_ERRORS)


def test_older_simulated_scores_open_with_unknown_errors():
    older = Score.of(scored(30))
    from_file = Score(**older.model_dump(exclude=set(PER_SLOT_ERRORS)))
    for name in PER_SLOT_ERRORS:
        del vars(older)[name]
    assert pickle.loads(pickle.dumps(older)) == from_file
    assert from_file.per_slot_errors == dict.fromkeys(PER_SLOT_ERRORS)
