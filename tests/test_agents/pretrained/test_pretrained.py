import numpy as np
import pytest

from cases import CONSTRAINED_THROUGHPUTS
from crmac_agents import pretrained
from crmac_agents.learners import hyperparameters
from crmac_baselines import evaluate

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
    score, stored = evaluate(pretrained.load_pretrained(name)), ENTRIES[name].score
    # float32 networks may break a few near-ties differently on another processor.
    for figure in ("episode_return", "throughput", "interference"):
        assert getattr(score, figure) == pytest.approx(getattr(stored, figure), rel=1e-6)
    assert ENTRIES[name].hyperparameters == hyperparameters(name)
    assert hyperparameters(name)["rewards"] == "sampled"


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
