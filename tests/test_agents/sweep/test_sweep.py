import contextlib
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from cases import TINY
from crmac_agents.ray_session import ray_session
from crmac_agents.sweep import backends, plan_grid, run_sweep
from crmac_agents.sweep.grid_points import PointResult
from crmac_baselines import solve
from crmac_baselines.support.threads import thread_count
from helpers import DATA

GRID = "sweep --scenario tiny.json --vary price=1,3 --policy dp,random,ppo --steps 80"
GRID += " --param n_envs=2 --param batch_size=40"


def figures(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


@pytest.mark.slow
def test_both_back_ends_give_the_same_numbers(crmac):
    local = crmac(f"{GRID} --out local --json").json
    assert figures(crmac(f"{GRID} --out ray --backend ray --json").json) == figures(local)
    assert local[3]["episode_return"] == pytest.approx(solve(TINY.replace(price=3)).episode_return)
    rows = list(csv.DictReader(Path("local/sweep.csv").read_text().splitlines()))
    assert [(row["price"], row["policy"]) for row in rows] == [
        (p, n) for p in "13" for n in ("dp", "random", "ppo")
    ]
    assert Path("local/sweep.png").stat().st_size > 5000


@pytest.mark.slow
def test_a_local_ray_is_private_and_can_be_started_again():
    for _ in range(2):
        with ray_session(1) as ray:
            variables = ray.get(ray.remote(lambda: dict(os.environ)).remote())
            assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
            assert Path(variables["HOME"], "ray_bootstrap_config.yaml").exists()
        assert (variables["RAY_USAGE_STATS_ENABLED"], variables["NUMBA_NUM_THREADS"]) == ("0", "1")
        assert variables["HOME"] != os.environ.get("HOME")
        assert variables["USERPROFILE"] == variables["HOME"]


@pytest.mark.slow
def test_a_failed_cell_is_reported_and_the_rest_go_on(crmac):
    finished = crmac(
        "sweep --scenario tiny.json --vary access==1+1,chosen --policy dp --jobs 1 --out s"
    )
    assert finished.status == 1
    assert "Failed (access==1+1, policy=dp, seed=0)" in finished.err
    bad, good = csv.DictReader(Path("s/sweep.csv").read_text().splitlines())
    assert (bad["access"], good["error"]) == ("'=1+1", "")
    assert len(list(Path("s/cells").iterdir())) == 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_cells_have_one_thread_and_a_dying_one_fails_alone(tmp_path, monkeypatch, jobs):
    def die_or_count_threads(cell):
        return (
            os._exit(9) if cell.seed == 0 else (cell, PointResult(error=f"{thread_count()} thread"))
        )

    monkeypatch.setattr(backends, "run_point", die_or_count_threads)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    cells = plan_grid(TINY, {}, ["random"], [0, 1, 2], {}, None)
    dead, *others = run_sweep(cells, tmp_path, backends.make_backend("joblib", jobs))
    assert "TerminatedWorkerError" in dead["error"]
    assert [row["error"] for row in others] == ["1 thread"] * 2


@pytest.mark.parametrize(("jobs", "most"), [(2, 2), (None, 5)])
def test_jobs_caps_the_cells_given_to_a_cluster(monkeypatch, jobs, most):
    held = []

    def wait(tasks):
        held.append(len(tasks))
        return tasks[:1], tasks[1:]

    task = SimpleNamespace(remote=lambda cell: cell.seed)
    ray = SimpleNamespace(remote=lambda **_: lambda _: task, wait=wait, get=lambda seed: seed)
    monkeypatch.setattr(backends, "ray_session", lambda *_: contextlib.nullcontext(ray))
    cells = plan_grid(TINY, {}, ["random"], range(5), {}, None)
    assert list(backends.make_backend("ray", jobs, "a mock")(cells)) == [0, 1, 2, 3, 4]
    assert max(held) == most


@pytest.mark.slow
def test_values_that_json_cannot_hold_are_printed_as_text(crmac):
    line = "sweep --scenario tiny.json --vary price=nan,inf,[2020-01-01],1 --policy dp --jobs 1"
    finished = crmac(f"{line} --out s --json")
    rows = json.loads(finished.out)
    assert [row["price"] for row in rows] == ["nan", "inf", '["2020-01-01"]', 1]
    assert (finished.status, [bool(row["error"]) for row in rows]) == (1, [True] * 3 + [False])


def test_a_varied_price_cannot_also_be_the_shadow_price():
    with pytest.raises(ValueError, match="price is given two ways"):
        plan_grid(TINY, {"price": [1, 20]}, ["dp"], [0], {}, None, shadow_price=True)


@pytest.mark.slow
def test_a_killed_sweep_resumes_without_redoing_or_losing_a_cell(crmac):
    line = (
        "sweep --scenario small --policy random --seeds 12 --episodes 60000 --jobs 1 --out s --json"
    )
    with subprocess.Popen([sys.executable, "-m", "crmac_agents", *line.split()]) as process:
        while len(list(Path("s").glob("cells/*.json"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    kept = {path: path.stat().st_mtime_ns for path in Path("s").glob("cells/*.json")}
    assert 2 <= len(kept) < 12
    assert [row["seed"] for row in crmac(line).json if row["episode_return"]] == list(range(12))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.slow
def test_a_changed_sweep_does_not_reuse_old_cells(crmac):
    line = "sweep --scenario tiny.json --vary h.mean=1,2 --policy dp --jobs 1 --out s --json"
    first, second = crmac(line).json, crmac(line, "--set", "price=shadow").json
    assert all(
        a["episode_return"] != b["episode_return"] for a, b in zip(first, second, strict=True)
    )


def test_format_1_cells_are_still_found(tmp_path):
    shutil.copytree(DATA / "sweep-v1", tmp_path / "cells")
    (row,) = run_sweep(
        plan_grid(TINY, {"price": [3]}, ["dp"], [0], {}, None), tmp_path, backend=None
    )
    assert row["episode_return"] == pytest.approx(solve(TINY.replace(price=3)).episode_return)
