import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import TINY, UNEQUAL, scenarios
from crmac_baselines import (
    NotExactError,
    evaluate,
    make_policy,
    noncausal_bound,
    solve,
    solve_constrained,
)
from crmac_gym import Episode, Levels
from oracle import Oracle


@pytest.mark.slow
@settings(max_examples=30)
@given(scenarios(), st.integers(0, 99))
def test_each_episodes_optimum_matches_brute_force(scenario, seed):
    expected = Oracle(scenario).foreseen_return(Episode.sample(scenario, seed))
    assert noncausal_bound(scenario, episodes=1, seed=seed).episode_return == pytest.approx(
        expected, abs=1e-12
    )


def test_foresight_is_worth_nothing_when_nothing_is_random():
    fixed = TINY.replace(h=Levels([2], [1]), g=Levels([0.2], [1]), harvest_uj=Levels([0.4], [1]))
    assert noncausal_bound(fixed, episodes=2).episode_return == pytest.approx(
        solve(fixed).episode_return
    )


@pytest.mark.slow
def test_the_bounds_on_default():
    optimum, exact = solve().episode_return, noncausal_bound("default", episodes=1000)
    relaxed = noncausal_bound("default", episodes=100, method="relaxed")
    assert exact.episode_return / optimum == pytest.approx(1.06, abs=0.02)
    assert exact.episode_return < relaxed.episode_return < 1.25 * optimum
    assert exact.throughput == pytest.approx(exact.episode_return / 20 + 4.4 * 0.01)
    assert exact.throughput > solve_constrained().throughput


def test_the_noncausal_policy_earns_the_bound():
    policy = make_policy("noncausal", UNEQUAL)
    played = evaluate(policy, UNEQUAL, episodes=50_000)
    bound = noncausal_bound(UNEQUAL, episodes=50_000)
    assert abs(played.episode_return - bound.episode_return) < 4 * played.stderr
    with pytest.raises(NotExactError, match="future"):
        evaluate(policy, UNEQUAL)


def test_the_noncausal_policy_reads_its_envs_episodes():
    envs, returns = gym.make_vec("CRMAC-Small-v0", 30), 0
    policy, (seen, _) = make_policy("noncausal", envs), envs.reset(seed=2)
    for _ in range(20):
        seen, rewards, *_ = envs.step(policy.predict(seen)[0])
        returns += rewards.mean()
    assert returns == pytest.approx(evaluate(policy, envs, episodes=30, seed=2).episode_return)
    with pytest.raises(ValueError, match="make_policy"):
        make_policy("noncausal", "small").predict(seen)


@pytest.mark.slow
@settings(max_examples=150)
@given(scenarios(most_users=3), st.integers(0, 99))
def test_the_relaxation_is_above_the_exact_optimum_of_each_episode(scenario, seed):
    exact, relaxed = (
        noncausal_bound(scenario, episodes=1, seed=seed, method=m) for m in ("exact", "relaxed")
    )
    assert relaxed.episode_return >= exact.episode_return


@settings(max_examples=10)
@given(scenarios())
@pytest.mark.slow
def test_the_relaxation_is_above_the_causal_optimum(scenario):
    bound = noncausal_bound(scenario, episodes=100, method="relaxed")
    assert bound.episode_return + 4 * bound.stderr >= solve(scenario).episode_return


@pytest.mark.slow
def test_the_relaxation_serves_many_users():
    many = {"n_users": 64, "horizon": 3}
    played = evaluate(
        make_policy("myopic", many), gym.make("CRMAC-v0", **many, rewards="expected"), episodes=4
    )
    assert 1 < noncausal_bound(many, episodes=4).episode_return / played.episode_return < 1.5


def test_the_relaxation_stays_a_bound_when_its_solver_stops_early(monkeypatch):
    tight = noncausal_bound("small", episodes=5, method="relaxed").episode_return
    monkeypatch.setattr("crmac_baselines.relaxation._TOLERANCE", 0.1)
    assert noncausal_bound("small", episodes=5, method="relaxed").episode_return > tight


@pytest.mark.slow
@pytest.mark.parametrize("users", [2, 12])
def test_the_relaxation_is_above_every_action_tried_in_a_continuous_slot(users):
    """With twelve users, several numbers of participants share a mode."""
    envs = gym.make_vec("CRMAC-Continuous-v0", 20_000, horizon=1, n_users=users, rewards="expected")
    actions = np.random.default_rng(0).uniform(-1.2, 1.2, envs.action_space.shape)
    for seed in range(4):
        envs.reset(options={"episode": Episode.sample(envs.scenario, seed, quantised=False)})
        bound = noncausal_bound(envs, episodes=1, seed=seed)
        assert bound.method == "relaxed"
        assert bound.episode_return >= envs.step(actions)[1].max()
