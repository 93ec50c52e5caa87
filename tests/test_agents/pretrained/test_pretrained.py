import numpy as np
import pytest

from cases import CONSTRAINED_THROUGHPUTS
from crmac_agents import pretrained
from crmac_agents.bench import Benchmark
from crmac_agents.learners import hyperparameters
from crmac_agents.results import ENERGY
from crmac_baselines import diagnose, evaluate
from crmac_baselines.api.scorer import Scorer
from crmac_gym import Scenario

ENTRIES = {entry.name: entry for entry in pretrained.shipped_results().entries}


@pytest.mark.parametrize(
    "name",
    [
        "ppo",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("ppo-lagrangian", "dqn", "sac")),
        pytest.param("post-decision", marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
)
def test_the_stored_scores_are_the_policies_own(name):
    score, stored = evaluate(pretrained.load_pretrained(name), metrics=ENERGY), ENTRIES[name].score
    # float32 networks may break a few near-ties differently on another processor.
    for figure in ("episode_return", "throughput", "interference"):
        assert getattr(score, figure) == pytest.approx(getattr(stored, figure), rel=1e-6)
    assert stored.metrics.keys() == score.metrics.keys()
    for metric, figure in stored.metrics.items():
        assert score.metrics[metric] == pytest.approx(figure, rel=1e-5)
    assert sum(ENTRIES[name].splits.by_slot) == pytest.approx(stored.regret, abs=1e-6)
    assert ENTRIES[name].hyperparameters == hyperparameters(name)
    assert hyperparameters(name)["rewards"] == "sampled"


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ENTRIES)
def test_the_stored_regret_splits_are_the_policies_own(name):
    found, stored = diagnose(pretrained.load_pretrained(name), top=5), ENTRIES[name].splits
    for split in ("by_slot", "by_battery"):
        assert getattr(found, split) == pytest.approx(np.array(getattr(stored, split)), abs=1e-6)
    assert found.by_decision == pytest.approx(stored.by_decision, abs=1e-6)
    regrets = [state.regret for state in stored.costliest]
    assert [state.regret for state in found.costliest] == pytest.approx(regrets, rel=1e-4)


def test_a_benchmark_takes_the_stored_metrics_only_if_it_asks_for_them(monkeypatch):
    monkeypatch.delattr(Scorer, "__call__")
    for metrics in (ENERGY, False):
        benchmark = Benchmark(Scenario(), Scorer(metrics=metrics))
        benchmark.add_shipped()
        held = [
            bool(x) for row in benchmark.results.entries for x in (row.score.metrics, row.splits)
        ]
        assert held == [bool(metrics)] * 2 * len(ENTRIES)


@pytest.mark.parametrize(
    ("name", "least"), [("ppo", 0.97), ("dqn", 0.92), ("sac", 0.92), ("post-decision", 0.995)]
)
def test_the_median_of_five_seeds_keeps_its_share(name, least):
    shares = [run.score.share_of_optimum for run in ENTRIES[name].seeds]
    assert len(shares) == 5
    assert ENTRIES[name].score.share_of_optimum == np.median(shares) >= least


def test_ppo_lagrangian_keeps_the_limit():
    scores = [run.score for run in ENTRIES["ppo-lagrangian"].seeds]
    assert (
        np.median([score.throughput for score in scores])
        >= 0.94 * CONSTRAINED_THROUGHPUTS["default"]
    )
    assert np.median([score.interference for score in scores]) <= 1.05 * 0.01


def test_they_take_under_two_megabytes():
    assert sum(path.stat().st_size for path in pretrained.FOLDER.rglob("*.[nj]*")) < 2e6


@pytest.mark.parametrize(("preset", "field"), [("large", "n_users"), ("queue", "queue_size")])
def test_on_another_preset_the_error_says_so(preset, field):
    with pytest.raises(
        ValueError, match=f"trained for another scenario, which differs in.*{field}"
    ):
        evaluate(pretrained.load_pretrained("ppo"), preset)
