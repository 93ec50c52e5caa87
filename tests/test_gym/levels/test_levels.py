import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crmac_gym import Levels


def test_exponential_levels_match_the_reference():
    expected = [
        0.10742579474316116,
        0.360097333958867,
        0.6998954075496616,
        1.2231435513142102,
        2.6094379124341,
    ]
    law = Levels.exponential(1, 5)
    assert law.values == pytest.approx(expected, rel=1e-12)
    assert law.probabilities == pytest.approx([0.2] * 5)


@pytest.mark.parametrize("levels", [1, 2, 7])
def test_integration_agrees_with_the_closed_form(levels):
    integrated = Levels.from_distribution(stats.expon(scale=0.4), levels)
    assert integrated.values == pytest.approx(Levels.exponential(0.4, levels).values, rel=1e-9)


def test_uniform_bins_stand_at_their_midpoints():
    assert Levels.from_distribution(stats.uniform(1, 4), 4).values == pytest.approx(
        [1.5, 2.5, 3.5, 4.5]
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(2),
        stats.pareto(1.3),
        stats.poisson(0.7),
        stats.rv_discrete(values=([0.5, 2.5], [0.3, 0.7]))(),
    ],
)
def test_distributions_keep_their_mean(law):
    levels = Levels.from_distribution(law, 6)
    assert levels.values @ levels.probabilities == pytest.approx(law.mean(), rel=1e-9)


def test_a_solar_trace_merges_its_zeros():
    law = Levels.from_samples([0] * 6 + [0.5, 1.5, 1.75, 2.25, 3, 5], 6)
    assert law.values.tolist() == [0, 1, 2, 4]
    assert law.probabilities == pytest.approx([1 / 2, 1 / 6, 1 / 6, 1 / 6])


def test_ties_merge_exactly_when_bins_cut_through_samples():
    assert Levels.from_samples([0.1] * 7, 3).values.tolist() == [0.1]


@given(st.lists(st.floats(0, 1e3) | st.just(0.0), min_size=1, max_size=40), st.integers(1, 12))
def test_samples_keep_their_mean(samples, levels):
    law = Levels.from_samples(samples, levels)
    assert law.mean == pytest.approx(np.mean(samples), rel=1e-9, abs=1e-12)
    assert len(law) <= levels
    assert Levels.from_dict(law.to_dict()) == law


def test_bad_readings_are_counted_and_located():
    with pytest.raises(ValueError, match="bad entries") as caught:
        Levels.from_samples(pd.Series([1, np.nan, -999, 2, -0.01, -0.02, np.nan]), 2)
    for part in (
        "2 NaN",
        "index 1, 6",
        "1 like a missing-data marker",
        "2 negative",
        "4, 5",
        "np.clip",
    ):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Levels([1, 2], [0.5, 0.4]), "sum to 0.9"),
        (lambda: Levels([1, 2], [1]), "one for each"),
        (lambda: Levels([-1, 2], [0.5, 0.5]), r"values\[0\] = -1"),
        (lambda: Levels.exponential(1, 10**9), "levels = 1000000000"),
        (lambda: Levels.exponential(1, 2.5), "whole number"),
        (lambda: Levels.from_samples([], 2), "non-empty"),
        (lambda: Levels.from_samples(np.ma.masked_less([1, -5], 0), 2), "1 NaN"),
        (lambda: Levels.from_samples(pd.Series([1, None], dtype="Float64"), 2), "1 NaN"),
        (lambda: Levels.from_distribution(stats.norm(), 3), "no negative values"),
        (lambda: Levels.from_distribution(stats.pareto(0.5), 3), "finite mean"),
        (lambda: Levels.from_distribution(stats.gamma, 3), "frozen"),
    ],
)
def test_bad_laws_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_law_stays_frozen_through_pickling():
    law = pickle.loads(pickle.dumps(Levels([2, 1], [0.25, 0.75])))
    assert hash(law) == hash(Levels([1, 2], [0.75, 0.25]))
    with pytest.raises(ValueError, match="read-only"):
        law.values[0] = 3


@pytest.mark.parametrize(
    ("law", "values", "chances"),
    [
        (Levels.from_distribution(stats.bernoulli(0.3), 2), [0, 1], [0.7, 0.3]),
        (Levels.from_distribution(stats.binom(2, 0.2, loc=1), 5), [1, 2, 3], [0.64, 0.32, 0.04]),
        (Levels.from_distribution(stats.bernoulli(0.3, loc=0.4), 4), [0.4, 1.4], [0.7, 0.3]),
        (Levels.from_samples([0, 0, 0, 0.7], 2), [0, 0.7], [0.75, 0.25]),
        (Levels.from_samples([0, 1, 2, 5], 2), [0.5, 3.5], [0.5, 0.5]),
    ],
)
def test_no_more_values_than_levels_stay_as_they_are(law, values, chances):
    assert law.values.tolist() == values
    assert law.probabilities == pytest.approx(chances, abs=1e-15)


@pytest.mark.parametrize(("mean", "levels"), [(0.3, 4), (2, 3), (40, 5), (5, 1)])
def test_a_discrete_law_keeps_each_value_in_one_level(mean, levels):
    poisson, counts = stats.poisson(mean), np.arange(200)
    law = Levels.from_distribution(poisson, levels)
    edges = np.abs(poisson.cdf(counts) - law.probabilities.cumsum()[:, None]).min(axis=1)
    assert (len(law), law.mean, edges.max()) == pytest.approx((levels, mean, 0), abs=1e-12)
    assert law.probabilities.max() <= max(poisson.pmf(counts).max(), 1.4 / levels) + 1e-12
