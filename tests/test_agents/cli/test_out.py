import errno
import json
import os
import shutil
from pathlib import Path

import pytest

import crmac_baselines
from cases import OPTIMAL_RETURNS
from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.learners.post_decision import PostDecisionLearner
from crmac_agents.paper import experiments
from crmac_agents.sweep import backends
from helpers import DATA

WRITTEN = {
    "solve --out out/best.npz --table out/table.npy": "best.npz table.npy",
    "bench --out out": "results.json report.html runs/",
    "train post-decision --overwrite --out out": "run.json policy.npz model.zip",
    "sweep --out out": "sweep.csv sweep.png sweep.pdf cells/ runs/",
    "suite post-decision --out out": "suite.json suite.csv suite.tex suite.png cells/ runs/",
    "paper --out out": "fig1.csv fig1.png fig4.csv fig4.png losses.csv",
}


@pytest.fixture
def no_work(monkeypatch):
    for owner, name in [
        (crmac_baselines, "solve"),
        (Benchmark, "__init__"),
        (PostDecisionLearner, "learn"),
        (backends, "in_workers"),
        (experiments, "figure_points"),
    ]:
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("the work was started"))


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize("line", WRITTEN)
def test_an_out_under_a_file_is_refused_before_the_work(crmac, line):
    Path("out").write_text("mine")
    assert crmac(line).status.startswith("Error: out")
    assert Path("out").read_text() == "mine"


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("line", "name"), [(line, name) for line, names in WRITTEN.items() for name in names.split()]
)
def test_each_output_is_checked_before_the_work(crmac, line, name):
    Path("out").mkdir()
    blocked = Path("out", name)
    blocked.touch() if name.endswith("/") else blocked.mkdir()
    assert crmac(line).status.startswith(f"Error: {blocked}")
    assert list(Path("out").rglob("*")) == [blocked]


@pytest.mark.usefixtures("no_work")
def test_a_run_that_cannot_be_saved_is_neither_resumed_nor_overwritten(crmac):
    shutil.copytree(DATA / "run-v1-post-decision", "run")
    Path("run/model.zip").mkdir()
    for line in ("train --resume run --steps 1e6", "train post-decision --out run --overwrite"):
        assert "model.zip" in crmac(line).status
    assert Path("run/run.json").read_text() == (DATA / "run-v1-post-decision/run.json").read_text()


@pytest.mark.usefixtures("no_work")
def test_a_table_for_a_hidden_pu_is_refused_before_solving(crmac):
    assert "lookup table does not cover" in crmac("solve --scenario hidden --table t.npy").status


@pytest.mark.parametrize("flag", ["--out", "--table"])
def test_solve_prints_its_figures_though_the_disk_fills(crmac, monkeypatch, flag):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", full)
    finished = crmac("solve --scenario tiny.json --json", flag, "saved")
    assert finished.status == "Error: saved: No space left"
    assert json.loads(finished.out)["episode_return"] == pytest.approx(OPTIMAL_RETURNS["tiny"])
