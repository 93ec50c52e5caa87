import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cases import TINY
from crmac_agents.ray_session import ray_session
from crmac_agents.sweep import backends, plan_cells, run_sweep
from crmac_agents.sweep.cells import run_cell
from crmac_baselines import solve
from helpers import DATA

GRID = "sweep --scenario tiny.json --vary price=1,3 --policy dp,random,ppo --steps 80"
GRID += " --param n_envs=2 --param batch_size=40"


def figures(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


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


def test_a_failed_cell_is_reported_and_the_rest_go_on(crmac):
    finished = crmac(
        "sweep --scenario tiny.json --vary access==1+1,chosen --policy dp --jobs 1 --out s"
    )
    assert finished.status == 1
    assert "Failed (access==1+1, policy=dp, seed=0)" in finished.err
    bad, good = csv.DictReader(Path("s/sweep.csv").read_text().splitlines())
    assert (bad["access"], good["error"]) == ("'=1+1", "")
    assert len(list(Path("s/cells").iterdir())) == 1


def test_a_dying_worker_fails_only_its_own_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(
        backends, "run_cell", lambda cell: os._exit(9) if cell.seed == 1 else run_cell(cell)
    )
    cells = plan_cells(TINY, {}, ["random"], [0, 1], {}, None)
    rows = run_sweep(cells, tmp_path, backends.make_backend("joblib", 2))
    assert [row["error"] is None for row in rows] == [True, False]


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


def test_a_changed_sweep_does_not_reuse_old_cells(crmac):
    line = "sweep --scenario tiny.json --vary h.mean=1,2 --policy dp --jobs 1 --out s --json"
    first, second = crmac(line).json, crmac(line, "--set", "price=shadow").json
    assert all(
        a["episode_return"] != b["episode_return"] for a, b in zip(first, second, strict=True)
    )


def test_format_1_cells_are_still_found(tmp_path):
    shutil.copytree(DATA / "sweep-v1", tmp_path / "cells")
    (row,) = run_sweep(
        plan_cells(TINY, {"price": [3]}, ["dp"], [0], {}, None), tmp_path, backend=None
    )
    assert row["episode_return"] == pytest.approx(solve(TINY.replace(price=3)).episode_return)
