import json
import shutil
from pathlib import Path

import pytest

from crmac_agents.report.page import render_page
from crmac_agents.results import bootstrap_median, load_results
from crmac_baselines.policies.registry import POLICIES
from helpers import DATA, run_python

WITHOUT_TORCH = """
import sys
sys.modules.update(torch=None, stable_baselines3=None)
from crmac_agents.cli import main
main()
"""


def test_bench_trains_ranks_and_reports(crmac):
    finished = crmac(
        "bench --scenario tiny.json --steps 300 --param n_envs=128 --seeds 2 --out report --json"
    )
    entries = {entry["name"]: entry for entry in finished.json["entries"]}
    assert entries.keys() == {*POLICIES, "ppo"}
    assert finished.json == json.loads(Path("report/results.json").read_text())
    assert "Training ppo" in finished.err
    assert "far from the limit's shadow price" in finished.json["notes"][0]
    agent = entries["ppo"]
    returns = sorted(run["score"]["episode_return"] for run in agent["seeds"])
    assert agent["return_interval"] == returns
    assert sum(agent["splits"]["by_slot"]) == pytest.approx(agent["score"]["regret"])
    assert len(list(Path("report/runs").iterdir())) == 2
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 4


def test_users_names_stay_text(crmac):
    name = "<b>$x^$[red]&"
    shutil.copytree(DATA / "run-v1-ppo", name)
    finished = crmac("bench --set price=shadow --out report", name)
    assert name in finished.out
    assert "far from" not in finished.out
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x^$[red]&amp;" in page
    assert "<b>" not in page


def test_dense_is_set_against_the_bound(crmac):
    out = crmac("bench --scenario dense --set horizon=2 --no-train --episodes 100 --out report").out
    for words in (
        "of bound",
        "No exact optimum exists",
        "convex relaxation",
        "decomposed",
        "left out: dp",
    ):
        assert words in out


def test_an_optimum_and_a_limit_of_zero(crmac):
    line = "bench --scenario tiny.json --set price=1e6 --set interference_limit=0 --no-train"
    assert "n/a" in crmac(line, "--out", "report").out
    assert load_results("report/results.json").optimal_return == 0


def test_without_the_train_extra_it_says_how_to_get_the_rest():
    out = run_python("-c", WITHOUT_TORCH, "bench", "--scenario", "small")
    assert "myopic" in out
    assert 'pip install ".[train]"' in out
    assert "regret" in run_python("-c", WITHOUT_TORCH, "evaluate", DATA / "run-v1-ppo")


def test_format_1_still_opens_whole(crmac):
    path = DATA / "results-v1.json"
    assert crmac("bench --json --results", path).json == json.loads(path.read_text())
    assert "Policy map" in render_page(load_results(path))


def test_the_bootstrap_of_nine_seeds_matches_the_binomial_law():
    # The median of nine draws is at most the k-th value with chance P(Binomial(9, k/9) ≥ 5):
    # 0.1% for k = 1 and 3.0% for k = 2.
    assert bootstrap_median(range(1, 10)) == (2, 8)


@pytest.mark.slow
def test_the_main_job_puts_ppo_above_myopic(crmac):
    entries = crmac("bench --json").json["entries"]
    shares = {
        (entry["name"], entry["kind"]): entry["score"]["share_of_optimum"] for entry in entries
    }
    assert shares["ppo", "trained"] > 0.9 > shares["myopic", "reference"]
    assert sum(kind == "shipped" for _, kind in shares) == 5
