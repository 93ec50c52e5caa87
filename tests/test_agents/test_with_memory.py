"""The commands on scenarios with memory."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

from cases import ENDLESS, EVERYTHING, HIDDEN, WITH_MEMORY
from crmac_agents.runs import load_run, train
from crmac_baselines import evaluate, solve
from crmac_gym import Episode


@pytest.mark.parametrize(
    ("scenario", "shown", "missing"),
    [
        (EVERYTHING, "costliest", "left out"),
        (ENDLESS, "This is a continuing task", "left out"),
        (HIDDEN, "of controller", "lies above the frontier"),
    ],
    ids=["seen", "endless", "hidden"],
)
@pytest.mark.slow
def test_bench_ranks_and_reports(crmac, scenario, shown, missing):
    Path("mine.json").write_text(json.dumps(scenario.to_dict()))
    line = "bench --scenario mine.json --learner post-decision --steps 400 --param n_envs=50"
    results = crmac(line, "--out", "report", "--json").json
    returns = {entry["name"]: entry["score"]["episode_return"] for entry in results["entries"]}
    assert returns["dp"] == pytest.approx(solve(scenario).episode_return)
    assert (
        returns["random"]
        < returns["memoryless-dp"]
        < returns["dp"]
        < results["bound"]["episode_return"]
    )
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert "Policy map" in page
    assert shown in page
    assert missing not in page
    assert crmac("bench --json --results report/results.json").json == results


@pytest.mark.slow
def test_the_post_decision_learner_learns_a_long_run_under_weather(tmp_path):
    scenario = WITH_MEMORY["small, continuing weather"][0]
    train("post-decision", scenario, hyperparameters={"steps": 20_000}, out=tmp_path)
    assert evaluate(load_run(tmp_path).policy, scenario).share_of_optimum > 0.97


@pytest.mark.slow
def test_a_sweep_varies_memory(crmac):
    line = "sweep --scenario tiny.json --vary g.correlation=0,0.9 --vary continuing=false,true"
    rows = crmac(line, *["--policy", "memoryless-dp", "--jobs", "1", "--out", "s", "--json"]).json
    assert [row["regret"] > 1e-9 for row in rows] == [False, False, True, True]


def test_solve_takes_a_discount_and_a_grid_of_beliefs(crmac):
    line = "solve --scenario tiny.json --set pu_correlation=0.9 --json"
    coarse, usual, hasty = (
        crmac(line, *x.split()).json for x in ("--beliefs 2", "", "--discount 0")
    )
    assert (
        hasty["episode_return"]
        < usual["episode_return"]
        < usual["upper_bound"]
        < coarse["upper_bound"]
    )


def test_the_packaged_learners_refuse_given_episodes_by_name():
    env = gym.make("CRMAC-Small-v0", episodes=[Episode.sample("small", 0)])
    with pytest.raises(ValueError, match="episodes="):
        train("post-decision", env)


def test_with_neither_optimum_nor_bound_scores_stand_alone(crmac):
    options = "--scenario dense --set horizon=2 --set pu_correlation=0.5 --episodes 20"
    assert "bound" not in crmac(f"evaluate random {options} --json").json
    out = crmac(f"bench --no-train {options}").out
    assert "n/a" in out
    assert "%" not in out
    assert "left out: the upper bound" in out
