"""Measured traces: fitting a scenario, cutting episodes, and the messages on the way."""

from itertools import pairwise

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from cases import EVERYTHING, SMALL, TINY
from crmac_gym import Episode, Levels, ScenarioWarning

RNG = np.random.default_rng(0)
BURSTS = np.where(RNG.random(3000) < 0.04, 10.0, 0.0)
DBM = RNG.integers(-99, -40, 100)


def test_a_fit_recovers_the_scenario_that_drew_the_traces():
    drawn = Episode.sample(EVERYTHING.replace(horizon=100_000), 0)
    fitted = TINY.fit(
        harvest_uj=pd.Series(drawn.harvest_uj[:, 0]), pu_active=drawn.pu_active, h=drawn.h
    )
    assert fitted.harvest_shared
    assert (fitted.pu_activity, fitted.pu_correlation) == pytest.approx((0.5, 0.7), abs=0.012)
    for own, true in ((fitted.harvest_uj, EVERYTHING.harvest_uj), (fitted.h[1], EVERYTHING.h)):
        assert own.values == pytest.approx(true.values)
        assert own.transitions == pytest.approx(true.transitions, abs=0.012)
    assert not fitted.fit(harvest_uj=drawn.harvest_uj).harvest_shared


def test_bursts_inflate_no_fitted_level_and_are_warned_of_elsewhere():
    law = SMALL.fit(harvest_uj=BURSTS + 0.1).harvest_uj
    assert law.values == pytest.approx([0.1, 1.0])
    with pytest.warns(ScenarioWarning, match="inflate.*Scenario.fit"):
        SMALL.replace(harvest_uj=Levels.from_samples(BURSTS + np.linspace(0.1, 0.11, 3000), 6))


def test_a_frame_of_one_column_and_a_dead_panel_can_be_fitted():
    fitted = SMALL.fit(
        pu_active=pd.DataFrame(np.sort(DBM)) > -85, harvest_uj=np.c_[BURSTS / 10, 0 * BURSTS]
    )
    assert fitted.pu_activity == (DBM > -85).mean()
    assert fitted.harvest_uj[1] == Levels([0], [1])


@pytest.mark.parametrize(
    "trace", [{"h": np.full(20, 1e-9)}, {"g": np.full(20, 1e6)}, {"harvest_uj": np.full(20, 300)}]
)
def test_a_replay_in_other_units_is_warned_of(trace):
    with pytest.warns(ScenarioWarning, match=next(iter(trace))):
        Episode.windows(SMALL, **trace)


def test_windows_are_consecutive_and_meet_at_their_edges():
    sun, gains = np.arange(11) / 10, np.arange(10.0)
    episodes = Episode.windows(EVERYTHING, harvest_uj=sun, h=gains, seed=1)
    assert np.vstack([one.harvest_uj for one in episodes]).T.tolist() == [sun[:9].tolist()] * 2
    assert np.vstack([one.h for one in episodes])[[0, 8]].tolist() == [[0, 5], [8, 3]]
    for first, second in pairwise(episodes):
        assert (first.g_after == second.g[0]).all()
        assert (second.harvest_before_uj == first.harvest_uj[-1]).all()
        assert second.pu_active_before == first.pu_active[-1]
    assert episodes == Episode.windows(EVERYTHING, harvest_uj=sun, h=gains, seed=1)


def test_expected_rewards_say_that_they_pass_over_a_pu_trace():
    env, drawn = gym.make("CRMAC-Small-v0", rewards="expected"), Episode.sample(SMALL, 0)
    env.reset(options={"episode": drawn.replace(harvest_uj=np.zeros((20, 2)))})
    for episode in (
        drawn.replace(pu_active=np.zeros(20)),
        *Episode.windows(SMALL, pu_active=DBM[:20] > -85),
    ):
        with pytest.warns(ScenarioWarning, match="pu_active does not reach"):
            env.reset(options={"episode": episode})


@pytest.mark.parametrize(
    "use",
    [
        lambda x: SMALL.fit(harvest_uj=x),
        lambda x: SMALL.replace(harvest_uj=Levels.from_samples(x, 2)),
    ],
)
def test_watts_taken_for_microjoules_are_warned_of(use):
    with pytest.warns(ScenarioWarning, match="W/m²"):
        use([0, 0, 0, 0, 0, 0, 90, 300, 500, 400, 200, 50])


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: SMALL.fit(pu_active=DBM), "dBm.*x > -85"),
        (
            lambda: Episode.sample(SMALL, 0).replace(pu_active=DBM > -85),
            r"^pu_active has shape \(100,\)",
        ),
        (lambda: Episode.sample(SMALL, 0).replace(g=np.ones((20, 3))), "^g has shape"),
        (
            lambda: Levels.from_samples(0.004 * np.array([0, 500, -999, 80]), 2),
            "1 like a missing-data marker",
        ),
        (lambda: SMALL.fit(pu_active=np.ones(50)), "pu_active is True throughout"),
        (lambda: SMALL.fit(g=np.ones((2, 50))), "g has shape.*one row for each slot"),
        (lambda: SMALL.fit(h=np.arange(50) + 1j), r"abs\(x\) \*\* 2"),
        (lambda: SMALL.fit(h=pd.Series(pd.date_range("2020", periods=50))), "holds times"),
        (lambda: SMALL.without_memory("hh"), "Did you mean 'h'"),
        (lambda: SMALL.fit(), "at least one"),
        (lambda: Episode.windows(SMALL, h=np.ones(7)), "h has 7 readings.*horizon = 20"),
    ],
)
def test_mistakes_name_their_cause(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()


def test_harvests_that_all_round_to_zero_cannot_be_fitted_and_a_warning_says_why():
    with (
        pytest.warns(ScenarioWarning, match="moves its mean from 0.01 to 0 "),
        pytest.raises(ValueError, match=r"harvest_uj.*0 throughout"),
    ):
        SMALL.fit(harvest_uj=np.full(50, 0.01))
