"""Under a changed model, each built-in metric is right, or NaN with a note."""

import numpy as np
import pytest

from cases import TINY, UNEQUAL, quietly
from crmac_baselines import evaluate, make_policy, noncausal_bound

SHARE = "where(sum(p) > 0, p * h / sum(p * h), 0)"
ALONE = "log2(1 + p * h / (1 + sum(p * h) - p * h))"
PACKET = "(w * log2(1 + sum(p * h)) >= 0.2) * (1 - pu)"
GOODPUT = "w * (1 - erfc(sqrt(10 * sum(h * p))) / 2) ** 100"
RATES = {
    f"w * sum([2, 1] * {ALONE})": f"w * [2, 1] * {ALONE}",
    f"mean({ALONE}) * (1 - pu)": f"{ALONE} * (1 - pu) / 2",
    f"{PACKET} - 0.2 * sum(spent)": f"{PACKET} * {SHARE} - 0.2 * spent",
    GOODPUT: f"{GOODPUT} * {SHARE}",
    "where(pu, 0, sum(log1p(p * h)))": "(1 - pu) * log1p(p * h)",
    "sum(p * h > 0.1) * (sum(p > 0) == 1)": "(p * h > 0.1) * (sum(p > 0) == 1)",
    "(sum(p > 0) == 1) & (not pu)": "(p > 0) * (sum(p > 0) == 1) * (1 - pu)",
}


def scored(scenario, metrics=True, **keywords):
    return evaluate(make_policy("random", scenario, seed=0), scenario, metrics=metrics, **keywords)


@pytest.mark.parametrize("throughput", RATES)
def test_the_rates_are_the_users_own_terms(throughput):
    score = scored(UNEQUAL.replace(throughput_formula=throughput), {"own": RATES[throughput]})
    own = score.metrics["own"]
    assert score.metrics["rate"] == pytest.approx(own, rel=1e-12)
    assert own.sum() == pytest.approx(score.throughput, rel=1e-12)
    assert score.metrics["fairness"] == pytest.approx(own.sum() ** 2 / (2 * own @ own))
    assert score.note == ""


@pytest.mark.parametrize("episodes", [None, 5])
@pytest.mark.parametrize(
    "throughput",
    [
        "log2(1 + min(p * h))",
        "log2(1 + sum(p * h)) - 0.1",
        "log2(1 + sum([9, 1] * p * h))",
        "log2(1 + sum([1, 0] * p * h)) * mean(a)",
        "log2(1 + max(p * h)) * (sum(p * h) > 0)",
    ],
)
def test_a_throughput_without_owners_has_no_rates(throughput, episodes):
    score = scored(TINY.replace(throughput_formula=throughput), episodes=episodes)
    assert np.isnan([*score.metrics["rate"], score.metrics["fairness"]]).all()
    assert "rate and fairness are NaN" in score.note


def test_rates_of_both_signs_have_no_fairness():
    score = scored(TINY.replace(throughput_formula="sum([1, -1] * p)"))
    assert score.metrics["rate"][0] > 0 > score.metrics["rate"][1]
    assert np.isnan(score.metrics["fairness"])
    assert "fairness is NaN" in score.note


def test_a_lone_user_owns_any_throughput():
    score = scored(TINY.replace(n_users=1, throughput_formula="max(p) - 1"))
    assert score.metrics["rate"] == pytest.approx([score.throughput])


@pytest.mark.parametrize("episodes", [None, 50])
@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("minimum(left + harvest, 0.6)", None),
        ("where(left + harvest > 0.6, 0.6, left + harvest)", None),
        ("left + minimum(harvest, 0.6 - left)", None),
        ("maximum(0, minimum(0.6, 0.7 * left + harvest))", "0.7 * left + harvest"),
    ],
)
def test_a_written_cap_overflows_as_a_battery_of_that_size_does(written, plain, episodes):
    capped, smaller = (
        scored(scenario, episodes=episodes).metrics["overflow_uj"]
        for scenario in (
            quietly(TINY, battery_formula=written),
            quietly(TINY, battery_formula=plain, battery_uj=0.6),
        )
    )
    assert smaller.min() > 0.01
    assert capped == pytest.approx(smaller, rel=1e-12)


@pytest.mark.parametrize(
    "battery",
    [
        "0.5 * minimum(left + harvest, 0.8)",
        "0.9 * minimum(left + minimum(harvest, 0.2), 0.6)",
        "0.9 * minimum(left + 0.2, 0.6)",
        "where(left > 0.4, 0.6, left + minimum(harvest, 0.2))",
    ],
)
def test_a_cap_that_is_mixed_with_other_losses_has_no_overflow(battery):
    score = scored(quietly(TINY, battery_formula=battery))
    assert np.isnan(score.metrics["overflow_uj"]).all()
    assert "overflow_uj is NaN" in score.note


@pytest.mark.parametrize(
    ("fusion", "changes"),
    [(1, {}), ("majority", {}), ("and", {"n_users": 1}), (2, {"access": "chosen"})],
)
def test_a_fusion_rule_that_equals_or_has_its_relaxation(fusion, changes):
    found, expected = (
        noncausal_bound(TINY.replace(fusion=rule, **changes), episodes=2, method="relaxed")
        for rule in (fusion, "or")
    )
    assert found == expected
    with pytest.raises(ValueError, match="fusion"):
        noncausal_bound(TINY.replace(fusion="majority", n_users=3), method="relaxed")
