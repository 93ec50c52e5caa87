import json
import math
import re
import shutil
from pathlib import Path

import pytest

from cases import TINY
from crmac_agents.bench import Benchmark
from crmac_agents.bench.named_policies import load_named_policy
from crmac_agents.cli import benchmarking
from crmac_agents.labels import with_error
from crmac_agents.report.page import render_page
from crmac_agents.results import bootstrap_median, load_results
from crmac_agents.stored_score import Score
from crmac_baselines import Limits, make_policy, solve, solve_constrained
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.policies.registry import POLICIES
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from helpers import DATA, run_python

WITHOUT_TORCH = """
import sys
sys.modules.update(torch=None, stable_baselines3=None)
from crmac_agents.cli import main
main()
"""


def test_bench_trains_ranks_and_reports(crmac):
    finished = crmac(
        "bench --scenario tiny.json --steps 300 --param n_envs=128 --param batch_size=1280"
        " --seeds 2 --out report --json"
    )
    entries = {entry["name"]: entry for entry in finished.json["entries"]}
    assert entries.keys() == {*POLICIES, "ppo"} - {"memoryless-dp", "noncausal"}
    assert finished.json == json.loads(Path("report/results.json").read_text())
    assert "Training ppo" in finished.err
    assert "far from the limit's shadow price" in finished.json["notes"][0]
    agent = entries["ppo"]
    returns = sorted(run["score"]["episode_return"] for run in agent["seeds"])
    assert agent["return_interval"] == returns
    assert sum(agent["splits"]["by_slot"]) == pytest.approx(agent["score"]["regret"])
    assert len(list(Path("report/runs").iterdir())) == 2
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5
    table = crmac("bench --results report/results.json").out
    assert re.search(r"range over seeds .*\n.*\nppo \(trained\) .*% to .*× to .* \d of 2", table)


@pytest.mark.parametrize("changes", [{}, {"price": 0}, {"continuing": True}])
def test_an_optimum_has_the_score_that_its_policy_earns(changes):
    scenario = TINY.replace(interference_limit=0.002, **changes)
    problem, scorer = Problem(scenario), Scorer()
    for best in (solve(scenario), solve_constrained(scenario)):
        known = scorer.of_optimum(problem, best.throughput, best.interference)
        played = Score.of(scorer(best.policy, problem))
        for name, figure in Score.of(known):
            assert figure == pytest.approx(getattr(played, name), abs=1e-9), name


def test_users_names_stay_text(crmac):
    name = "<b>$x^$[red]&"
    shutil.copytree(DATA / "run-v1-ppo", name)
    finished = crmac("bench --set price=shadow --out report", name)
    assert name in finished.out
    assert "far from" not in finished.out
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x^$[red]&amp;" in page
    assert "<b>" not in page


@pytest.mark.slow
def test_dense_is_set_against_the_bound(crmac):
    out = crmac("bench --scenario dense --set horizon=2 --no-train --episodes 100 --out report").out
    for words in (
        "of bound",
        "No exact optimum exists",
        "convex relaxation",
        "decomposed",
        "left out: dp",
        "Use --bound penalised",
    ):
        assert words in out


@pytest.mark.slow
def test_the_penalised_bound_says_how_far_each_policy_can_be_from_the_optimum(crmac):
    line = "bench --scenario tiny.json --set n_users=7 --set fusion=majority --no-train"
    out = crmac(f"{line} --episodes 100 --bound penalised --out report").out
    results = load_results("report/results.json")
    bound, best = results.bound, results.entries[0].score
    assert (bound.method, results.optimal_return) == ("penalised", None)
    gap = bound.episode_return - best.episode_return
    assert with_error(gap, math.hypot(bound.stderr, best.stderr)) in out
    assert with_error(best.throughput, best.throughput_stderr) in out
    assert "at most its gap to bound below the optimum" in " ".join(out.split())
    assert with_error(bound.throughput, bound.stderr / TINY.horizon) in " ".join(out.split())
    assert "Use --bound" not in out
    assert "relaxation" not in out
    scenario = TINY.replace(n_users=7, fusion="majority")
    policy = make_policy(results.entries[0].name, scenario)
    expected = Scorer(100)(policy, Problem(scenario, rewards="expected"))
    assert best.episode_return == pytest.approx(expected.episode_return)
    assert "regret is at most" in Path("report/report.html").read_text(encoding="utf-8")


def test_a_bound_that_is_asked_for_is_refused_before_any_training(crmac):
    finished = crmac("bench --scenario fading --bound penalised --out report")
    assert "does not cover this scenario's memory in g, memory in h" in finished.status
    assert not list(Path().glob("report/runs/*"))


def test_an_optimum_and_a_limit_of_zero(crmac):
    line = "bench --scenario tiny.json --set price=1e6 --set interference_limit=0 --no-train"
    assert "n/a" in crmac(line, "--out", "report").out
    assert load_results("report/results.json").optimal_return == 0


@pytest.mark.slow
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


def test_a_policy_has_one_row_however_often_it_is_named(crmac):
    shutil.copytree(DATA / "run-v1-ppo", "run")
    entries = crmac("bench myopic MYOPIC dp constrained-dp run ./run --json").json["entries"]
    assert sorted(entry["name"] for entry in entries) == sorted(
        {*POLICIES, "./run"} - {"memoryless-dp", "noncausal"}
    )
    assert [len(entry["seeds"]) for entry in entries if entry["seeds"]] == [1]


def test_a_shipped_policy_that_is_named_has_one_row():
    benchmark = Benchmark(Scenario.preset("default"), Scorer(episodes=2))
    benchmark.add_agents([load_named_policy("ppo", benchmark.problem, Limits())], "yours")
    benchmark.add_shipped()
    for entries in (benchmark.results.entries, [entry for entry, _ in benchmark.agents]):
        assert [entry.kind for entry in entries if entry.name == "ppo"] == ["shipped"]


@pytest.mark.slow
def test_results_are_saved_though_printing_fails_and_printed_though_saving_does(crmac, monkeypatch):
    def fail(*arguments):
        raise OSError("the screen is gone")

    line = f"bench --results {DATA / 'results-v1.json'} --out"
    Path("blocked/results.json").mkdir(parents=True)
    finished = crmac(line, "blocked")
    assert "results.json" in finished.status
    assert "myopic" in finished.out
    monkeypatch.setattr(benchmarking, "print_table", fail)
    assert "screen" in crmac(line, "report").status
    assert load_results("report/results.json") == load_results(DATA / "results-v1.json")


@pytest.mark.slow
def test_a_team_is_ranked_with_best_response(crmac):
    Path("local.py").write_text("def act(seen):\n    return [7] * len(seen)\n")
    line = "bench local:act --team --train --scenario tiny.json --steps 300 --param n_envs=256"
    entries = {x["name"]: x for x in crmac(line, "--out", "report", "--json").json["entries"]}
    regrets = {name: entry["score"]["regret"] for name, entry in entries.items()}
    assert 0 < regrets["best-response"] < regrets["ippo"]
    assert sum(entries["local:act"]["splits"]["by_slot"]) == pytest.approx(regrets["local:act"])
    assert "local:act, a team" in Path("report/report.html").read_text(encoding="utf-8")
    for source in ("best-response", "local:act"):
        scored = crmac(f"evaluate {source} --team --scenario tiny.json --json").json
        assert scored["regret"] == pytest.approx(regrets[source])


def test_the_report_gives_one_noncausal_figure_and_actions_in_units():
    results = load_results(DATA / "results-v1.json")
    assert "noncausal" in [entry.name for entry in results.entries]
    page = render_page(results)
    assert "<td>noncausal<" not in page
    assert re.search(r"<td>0\.\d ms: (out|[\d.]+ mW), (out|[\d.]+ mW)</td>", page)


@pytest.mark.parametrize(("limit", "noted"), [(1e-4, True), (100, False)])
def test_a_price_far_from_the_shadow_price_is_noted_only_if_the_optima_differ(limit, noted):
    benchmark = Benchmark(TINY.replace(price=1e-9, interference_limit=limit), Scorer())
    benchmark.add_references()
    assert any("shadow price" in note for note in benchmark.results.notes) == noted
