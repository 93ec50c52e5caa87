"""The commands and the learners on scenarios with their own rules."""

import csv
import json
from pathlib import Path

import pytest

from cases import CHANGED, TINY
from crmac_agents.learners import LEARNERS
from crmac_agents.overrides import parse_values
from crmac_agents.runs import load_run, train
from crmac_baselines import evaluate, make_policy, solve


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("minimum(left, [1, 2]), left", ["minimum(left, [1, 2])", "left"]),
        ("[2, 1] * left,none", ["[2, 1] * left", "none"]),
        ('"where(a, 1, 0)",sum(p)', ["where(a, 1, 0)", "sum(p)"]),
        ("or,and,2", ["or", "and", 2]),
        ("none,0.9,[0.8, 0.9]", ["none", 0.9, [0.8, 0.9]]),
    ],
)
def test_a_list_to_vary_is_cut_only_between_its_values(text, values):
    assert parse_values(text) == values


def test_set_takes_every_rule(crmac):
    changes = {"fusion": 2, "detection": [0.8, 0.9], "cost_formula": "(max(p) >= 0.2) * pu"}
    settings = [word for name, x in changes.items() for word in ("--set", f"{name}={x}")]
    solved = crmac("solve --scenario tiny.json --json", *settings).json
    assert solved["episode_return"] == solve(TINY.replace(**changes)).episode_return
    assert "cost_formula" in crmac("solve --set cost_formula=sum(q)").status


@pytest.mark.slow
def test_a_sweep_over_formulas_keeps_them_as_text(crmac):
    formulas = ["-sum(spent)", "sum(minimum(p, [0.1, 0.2]))"]
    line = "sweep --scenario tiny.json --policy dp --out out --jobs 1 --vary"
    assert not crmac(line, f"throughput_formula={','.join(formulas)}").status
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text(encoding="utf-8").splitlines()))
    assert [row["throughput_formula"] for row in rows] == [f"'{formulas[0]}", formulas[1]]
    best = [solve(TINY.replace(throughput_formula=x)).episode_return for x in formulas]
    assert [float(row["episode_return"]) for row in rows] == pytest.approx(best)


@pytest.mark.slow
def test_bench_reports_a_changed_model_whose_limit_cannot_be_kept(crmac, monkeypatch):
    monkeypatch.setattr("crmac_agents.runs._CURVE_USER_SLOTS", 2000)  # the curve is not under test
    scenario = CHANGED.replace(cost_formula="0.1 + (0<tau) * (sum(p)>0)")
    Path("mine.json").write_text(json.dumps(scenario.to_dict()))
    line = "bench --scenario mine.json --learner post-decision --steps 3000 --param n_envs=50"
    results = crmac(line, "--out", "report", "--json").json
    regrets = {entry["name"]: entry["score"]["regret"] for entry in results["entries"]}
    assert regrets["dp"] == 0
    assert abs(regrets["post-decision"]) < 0.1 * regrets["random"]
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert "No policy can keep interference_limit" in page
    assert "(0&lt;tau) * (sum(p)&gt;0)" in page
    assert crmac("bench --json --results report/results.json").json == results


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(is untrained|ended with an interference)")
@pytest.mark.parametrize("learner", sorted({*LEARNERS} - {"post-decision"}))
def test_every_learner_trains_on_it_and_its_run_keeps_the_rules(learner, tmp_path):
    quick = {"steps": 256, "n_envs": 8, "net_arch": [8], "batch_size": 32}
    train(learner, CHANGED, hyperparameters=quick, out=tmp_path)
    run = load_run(tmp_path)
    assert run.scenario == CHANGED
    worst = evaluate(make_policy("full-power", CHANGED), CHANGED).regret
    assert 0 <= evaluate(run.policy, run.policy.problem).regret < 5 * worst
