"""Every table leads with the constrained problem's figures, and a word means one figure in all."""

import csv
import json

import pytest

from crmac_agents.bench.leaderboard import leaderboard
from crmac_agents.results import load_results
from crmac_agents.suite import load_suite, run_suite
from crmac_agents.suite.table import regret_table
from crmac_baselines import evaluate, make_policy
from crmac_gym import Scenario

FIELDS = {"price": 0, "horizon": 3}
FREE = "--scenario", "small", *(x for k, v in FIELDS.items() for x in ("--set", f"{k}={v}"))
FIGURES = "constrained_share", "cost_over_limit", "constrained_regret"


def expected(name):
    scenario = Scenario.preset("small").replace(**FIELDS)
    score = evaluate(make_policy(name, scenario), scenario)
    return pytest.approx([getattr(score, figure) for figure in FIGURES], abs=1e-12)


def test_bench_ranks_by_the_constrained_share(crmac, tmp_path):
    (tmp_path / "results.json").write_text(crmac("bench", "--no-train", "--json", *FREE).out)
    results = load_results(tmp_path / "results.json")
    for entry in results.entries:
        assert [getattr(entry.score, figure) for figure in FIGURES] == expected(entry.name)
    shares = [entry.score.constrained_share for entry in results.entries]
    assert shares == sorted(shares, reverse=True)
    header, rows = leaderboard(results)
    assert header[:3] == ["policy", "constrained share", "cost over limit"]
    assert rows[0][:3] == ["constrained-dp", "100.00%", "1.00×"]


@pytest.mark.parametrize(
    "change", ["interference_limit=0", "interference_limit=0.03 --set pu_correlation=0.8"]
)
def test_with_no_constrained_regret_bench_ranks_those_over_the_limit_last(crmac, change):
    results = crmac(f"bench --no-train --json --set {change}", *FREE).json
    limit = results["scenario"]["interference_limit"]
    costs = [max(entry["score"]["interference"], limit) for entry in results["entries"]]
    assert costs == sorted(costs)
    assert costs[0] == limit < costs[-1]


def test_evaluate_leads_with_them_only_without_a_price(crmac):
    figures = json.loads(crmac("evaluate", "myopic", "--json", *FREE).out)
    assert list(figures)[1:4] == list(FIGURES)
    assert [figures[name] for name in FIGURES] == expected("myopic")
    priced = json.loads(crmac("evaluate", "myopic", "--json", "--scenario", "small").out)
    assert priced.keys().isdisjoint([*FIGURES, "constrained"])


@pytest.mark.slow
def test_a_sweep_leads_with_them_and_can_draw_them(crmac, tmp_path):
    how = "--policy", "myopic", "--metric", "constrained_share", "--jobs", "1", "--out", tmp_path
    table = crmac("sweep", "--vary", "interference_limit=0.01,10", *how, *FREE).out
    assert table.split()[3:6] == list(FIGURES)
    with (tmp_path / "sweep.csv").open() as file:
        binding, slack = csv.DictReader(file)
    assert [float(binding[name]) for name in FIGURES] == expected("myopic")
    assert float(slack["constrained_share"]) == pytest.approx(float(slack["share_of_optimum"]))


@pytest.mark.slow
def test_the_suites_file_has_the_tables_figures():
    suite = run_suite(tasks=["default", "constrained"])
    for trial, row in zip(suite.trials, suite.rows(), strict=True):
        own, other = "regret", "constrained_regret"
        if trial.task == "constrained":
            own, other = other, own
        assert (row[own], row[other]) == (pytest.approx(suite.regret(trial), abs=1e-12), None)
        assert row["priced_regret"] == trial.score.regret
    row = next(x for x in suite.rows() if (x["task"], x["policy"]) == ("constrained", "random"))
    score = evaluate(make_policy("random"), "default")
    assert [row[x] for x in FIGURES] == pytest.approx([getattr(score, x) for x in FIGURES])


def test_no_table_shows_rounding_error_as_a_regret(crmac):
    rows = {title: cells for title, *cells in regret_table(load_suite())[1]}
    assert set(rows["dp"]) == set(rows["constrained-dp"]) == {"0", ""}
    assert "e-1" not in crmac("evaluate", "dp", *FREE).out
