import itertools
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from crmac_gym import Levels, Scenario


@pytest.mark.parametrize(("levels", "rho"), [(5, 0.9), (2, 0.01), (12, 0.995)])
def test_fading_matches_the_series_of_gammas(levels, rho):
    edges, k = stats.expon.ppf(np.linspace(0, 1, levels + 1)), np.arange(10_000)
    masses = np.diff(stats.gamma.cdf(edges[:, None], k + 1, scale=1 - rho), axis=0)
    law = Levels.exponential(2, levels, correlation=rho)
    assert law.transitions == pytest.approx(
        levels * (1 - rho) * rho**k * masses @ masses.T, abs=1e-12
    )
    assert (
        law.without_memory()
        == Levels.exponential(2, levels)
        == Levels.exponential(2, levels, 0)
        != law
    )


@pytest.mark.parametrize("doppler", [0.01, 1e-4, 1e-6])
def test_slow_fading_gives_the_level_crossing_chain(doppler):
    edges = stats.expon.ppf([0.25, 0.5, 0.75])
    crossings = np.sqrt(2 * np.pi * edges) * doppler * np.exp(-edges)
    law = Levels.exponential(1, 4, correlation=j0(2 * np.pi * doppler) ** 2)
    assert np.diag(law.transitions, 1) == pytest.approx(4 * crossings, rel=1e-3)


def test_a_chain_is_sorted_and_starts_from_its_stationary_law():
    law = Levels.markov([3, 1], [[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]])
    assert (law.values.tolist(), law.transitions[0, 1]) == ([1, 3], 3e-12)
    assert law.probabilities == pytest.approx([0.25, 0.75], abs=1e-15)
    assert Levels.markov([0, 1], [[0, 1], [1, 0]]).mean == 0.5


@pytest.mark.parametrize(
    "law", [Levels.exponential(1, 3, 0.5), Levels.from_trace([0, 1, 1, 5, 0, 0, 5.5], 3)]
)
def test_a_chain_survives_files_and_pickles(law):
    assert Scenario.from_dict(Scenario(g=law).to_dict()).g == law == pickle.loads(pickle.dumps(law))
    assert eval(repr(law)) == law


def test_a_fit_is_lloyds_quantiser_on_a_ring():
    trace = np.random.default_rng(0).lognormal(size=5000)
    law = Levels.from_trace(trace, 5)
    nearest = np.abs(trace[:, None] - law.values).argmin(axis=1)
    assert law.values == pytest.approx([trace[nearest == level].mean() for level in range(5)])
    assert law.mean == pytest.approx(trace.mean(), rel=1e-12)
    assert Levels.from_trace([0, 0, 0, 2], 2).transitions == pytest.approx(
        np.array([[2 / 3, 1 / 3], [1, 0]])
    )


def test_a_fit_has_the_least_squared_error():
    points, counts = np.arange(8.0), np.array([900, 250, 40, 25, 3, 13, 2, 75])
    trace = np.repeat(points, counts)
    least = min(
        sum(part.var() * len(part) for part in np.split(trace, trace.searchsorted(cuts)))
        for cuts in itertools.combinations(points[1:], 3)
    )
    law = Levels.from_trace(trace, 4)
    assert ((trace - law.values[law.nearest(trace)]) ** 2).sum() == pytest.approx(least)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Levels.markov([0, 1], [[0.5, 0.4], [0.3, 0.7]]), "row 0.*sums to 0.9.*divide"),
        (lambda: Levels.markov([0, 1], [[0.9, 0.3], [0.1, 0.7]]), "columns do, so transpose"),
        (lambda: Levels.markov([0, 1, 2], [[1, 0], [0, 1]]), "3 values"),
        (lambda: Levels.markov([0, 1], [[1], [0, 1]]), "2 rows of 2"),
        (lambda: Levels.markov([0, 1], [[2, -1], [0, 1]]), r"transitions\[0\]\[1\] = -1"),
        (lambda: Levels.markov([0, 7], [[1, 0], [0.5, 0.5]]), "level 7 can never be reached"),
        (lambda: Levels.markov([0, 7], [[0.5, 0.5], [0, 1]]), "level 7 can never reach"),
        (lambda: Levels.markov([1, 1], [[0, 1], [1, 0]]), "distinct"),
        (lambda: Levels.exponential(1, 3, correlation=1), "below 1"),
        (lambda: Scenario(pu_correlation=1), "pu_correlation.*below 1"),
        (
            lambda: Scenario(harvest_shared=True, harvest_uj=[Levels([x], [1]) for x in (1, 2)]),
            "one distribution",
        ),
        (lambda: Levels.from_trace([2] * 50, 3), "2 throughout"),
        (lambda: Levels.from_trace([1, 2, 3], 6), "3 readings, too few"),
    ],
)
def test_bad_chains_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
