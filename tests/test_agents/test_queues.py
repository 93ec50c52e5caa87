"""The commands and the learners on a scenario with queues and energy from the slot."""

import csv
import json
import re
from pathlib import Path

import pytest

from cases import QUEUED, TINY
from crmac_agents.results import load_results
from crmac_agents.runs import load_run, train
from crmac_baselines import evaluate, make_policy, solve

AGE = TINY.replace(
    queue_size=3,
    initial_queue=1,
    queue_is_age=True,
    service_formula="q * (p > 0) * (sum(p > 0) == 1)",
    throughput_formula="-mean(q - served + 1)",
)
BRIEF = {"steps": 96, "n_envs": 8, "net_arch": [4]}
ON_POLICY = BRIEF | {"n_steps": 6, "batch_size": 48}
OFF_POLICY = BRIEF | {"learning_starts": 16, "buffer_size": 200, "batch_size": 16}


def file_of(scenario):
    Path("mine.json").write_text(json.dumps(scenario.to_dict()))
    return "mine.json"


@pytest.mark.slow
def test_bench_reports_what_applies_and_names_what_does_not(crmac):
    table = crmac("bench myopic --no-train --out report --scenario", file_of(QUEUED)).out
    assert re.match(r"policy +return +regret +of optimum +mean queue ", table)
    assert "throughput (packets)" in table
    assert re.search("queue_size.*left out: the upper bound, paper-heuristic, decomposed", table)

    results, page = load_results("report/results.json"), Path("report/report.html").read_text()
    assert results.optimal_return == solve(QUEUED).episode_return
    assert results.episode.queue[0] == [1, 0]
    for text in ("One episode", "delay (slots)", "collected (µJ per slot)", "queue (packets)"):
        assert text in page


@pytest.mark.slow
def test_where_returns_are_negative_tables_lead_with_regret_and_the_mean_age(crmac):
    score = evaluate(make_policy("myopic", AGE), AGE, metrics=True)
    expected = pytest.approx([score.regret, score.metrics["queue"].mean()], rel=5e-3)

    table = crmac("bench --no-train --scenario", file_of(AGE)).out
    assert re.match(r"policy +regret +mean age +return +throughput", table)
    assert [float(x) for x in re.search(r"(?m)^myopic .*", table)[0].split()[1:3]] == expected

    figures = crmac("evaluate myopic --json --scenario mine.json").json
    assert list(figures)[1:3] == ["regret", "mean_age"]
    assert [figures["regret"], figures["mean_age"]] == expected

    table = crmac("sweep --policy myopic --out sweep --jobs 1 --scenario mine.json").out
    assert re.match(r"policy +seed +regret +mean age +episode_return", table)
    (row,) = csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines())
    assert [float(row["regret"]), float(row["queue"])] == expected


def test_a_sweep_refuses_a_metric_that_the_scenario_lacks(crmac):
    refused = crmac("sweep --metric delay_slots --out sweep --scenario tiny.json")
    assert "delay_slots needs a scenario with queue_size" in str(refused.status) + refused.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "settings"),
    [
        ("ppo", ON_POLICY | {"user_credit": True}),
        pytest.param("ppo-lagrangian", ON_POLICY, marks=pytest.mark.slow),
        pytest.param("ippo", ON_POLICY, marks=pytest.mark.slow),
        pytest.param("dqn", OFF_POLICY, marks=pytest.mark.slow),
        pytest.param("sac", OFF_POLICY, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:ppo-lagrangian ended")
def test_a_deep_learners_run_is_stored_and_scored_as_the_env_plays_it(learner, settings, tmp_path):
    train(learner, QUEUED, hyperparameters=settings, out=tmp_path / "run")
    run = load_run(tmp_path / "run")
    exact, played = evaluate(run.policy, run.scenario), evaluate(run.policy, QUEUED, episodes=4000)
    assert abs(exact.episode_return - played.episode_return) <= 5 * played.stderr + 1e-12


def test_the_post_decision_learner_refuses_by_the_fields_name():
    with pytest.raises(ValueError, match="queue_size, slot_harvest_formula"):
        train("post-decision", QUEUED)
