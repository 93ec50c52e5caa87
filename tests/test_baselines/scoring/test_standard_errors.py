"""The standard errors of a simulated throughput and interference."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, TINY, quietly
from crmac_baselines import Evaluation, evaluate, make_policy
from crmac_gym import CrmacEnv

FIGURES = "throughput", "interference"


class EndsWhenPaid(gym.Wrapper):
    """So an episode's length goes with what it earns."""

    def step(self, action):
        observation, reward, ended, truncated, info = self.env.step(action)
        return observation, reward, ended, truncated or info["throughput"] > 0, info


def full_power(observations):
    return np.tile([0, *[len(TINY.powers_mw)] * TINY.n_users], (len(observations), 1))


def plain_rollouts(env, episodes):
    """[throughput, cost, slots] of each episode."""
    sums = np.zeros((episodes, 3))
    for episode in range(episodes):
        env.reset(seed=None if episode else 0)
        over = False
        while not over:
            _, _, ended, truncated, info = env.step(full_power([0])[0])
            sums[episode] += info["throughput"], info["cost"], 1
            over = ended or truncated
    return sums


def errors_of(score):
    return [score.throughput_stderr, score.interference_stderr]


def test_they_are_those_of_plain_rollouts():
    sums = plain_rollouts(CrmacEnv(TINY), 50)
    expected = (sums[:, :2] / TINY.horizon).std(axis=0, ddof=1) / math.sqrt(50)
    assert expected.all()
    for policy in (make_policy("full-power", TINY), full_power):
        score = evaluate(policy, TINY, episodes=50)
        assert errors_of(score) == pytest.approx(expected, rel=1e-9)
    assert f"throughput_stderr={score.throughput_stderr}" in repr(score)


def test_episodes_of_unlike_lengths_give_the_jackknifes_error():
    env = EndsWhenPaid(CrmacEnv(TINY))
    score = evaluate(full_power, env, episodes=400)
    sums = plain_rollouts(env, 400)
    others = sums.sum(axis=0) - sums
    expected = (others[:, :2] / others[:, 2:]).std(axis=0) * math.sqrt(399)
    assert errors_of(score) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_those_of_long_runs_are_the_spread_over_seeds():
    policy = make_policy("random", ENDLESS)
    scores = [evaluate(policy, ENDLESS, episodes=20, seed=seed) for seed in range(100)]
    spreads = [np.std([getattr(score, name) for score in scores], ddof=1) for name in FIGURES]
    # A spread of 100 is itself good to 7%.
    assert np.mean([errors_of(score) for score in scores], axis=0) == pytest.approx(spreads, 0.2)


def test_an_exact_score_has_none():
    assert errors_of(evaluate(make_policy("random", TINY), TINY)) == [0, 0]


@pytest.mark.parametrize(("episodes", "error"), [(None, 0), (9, math.nan)])
def test_an_older_pickle_does_not_pass_for_exact(episodes, error):
    older = Evaluation(1.0, 0.5, 0.1, None, None, 0.2, episodes, "", CrmacEnv(TINY).problem)
    for name in FIGURES:
        del vars(older)[f"{name}_stderr"]
    np.testing.assert_equal(errors_of(pickle.loads(pickle.dumps(older))), [error, error])


def test_a_sample_with_hardly_any_collision_says_so_and_expected_rewards_mend_it():
    scenario = TINY.replace(detection=0.99, false_alarm=0.1, price=1000)
    policy = make_policy("full-power", scenario)
    exact = evaluate(policy, scenario)
    sampled = evaluate(policy, scenario, episodes=500, seed=0)
    assert sampled.interference == sampled.interference_stderr == 0 < exact.interference
    assert sampled.note.startswith("Few episodes or none had any interference")

    mended = evaluate(policy, CrmacEnv(scenario, rewards="expected"), episodes=500, seed=0)
    assert abs(mended.interference - exact.interference) < 3 * mended.interference_stderr
    assert mended.note == exact.note == ""


@pytest.mark.parametrize("changes", [{}, {"pu_activity": 0}, {"powers_mw": [0]}])
def test_there_is_no_such_note_where_collisions_are_common_or_impossible(changes):
    scenario = quietly(TINY, **changes)
    assert evaluate(make_policy("full-power", scenario), scenario, episodes=500).note == ""
