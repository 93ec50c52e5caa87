import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from crmac_gym import Episode, Scenario
from helpers import random_actions


def test_gains_and_harvests_are_exponential():
    episode = Episode.sample({"horizon": 5000}, 0, quantised=False)
    for column, mean in ((episode.g, 1), (episode.h, 1), (episode.harvest_uj, 0.4)):
        assert stats.kstest(column.ravel(), stats.expon(scale=mean).cdf).pvalue > 0.01


def test_a_slot_worked_by_hand():
    env = gym.make("CRMAC-Continuous-v0", horizon=1, n_users=1, initial_battery_uj=1.0)
    episode = Episode(g=[0.7], h=[4.0], harvest_uj=[0.123], pu_active=[0], detector_draws=[0.99])
    top = Scenario().h.values[-1]
    assert env.reset(options={"episode": episode})[0] == pytest.approx([1, 0.7 / top, 4 / top, 0.5])
    # Halfway from τ = 0.2 to 0.4, and from 0.2 mW to 0.4.
    observation, reward, *_ = env.step([-0.5, -1 / 7])
    assert reward == pytest.approx(0.85 * math.log2(1 + 0.3 * 4))
    assert observation[-1] * 2 == pytest.approx(1 - 0.5 * 0.3 - 0.3 * 1.7 + 0.123)


def test_no_battery_is_overdrawn_and_no_power_exceeds_the_peak():
    env = gym.make("CRMAC-Continuous-v0")
    for seed in range(30):
        env.reset(seed=seed)
        for action in random_actions(env, seed):
            assert env.step(2 * action)[0] in env.observation_space
            assert np.all(env.unwrapped._snapshot().power_mw <= 1 + 1e-12)


def test_it_has_no_levels_to_observe():
    with pytest.raises(ValueError, match='use "box"'):
        gym.make("CRMAC-Continuous-v0", observations="discrete")
