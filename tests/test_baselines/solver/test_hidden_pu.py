import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor

from cases import HIDDEN, SHOWERS, SLOW, SMALL
from crmac_baselines import Solution, diagnose, evaluate, make_policy, solve, solve_constrained
from crmac_gym.sb3 import CrmacVecEnv
from helpers import table_policy
from memory_oracle import MemoryOracle

ALONE = HIDDEN.replace(n_users=1, g={"mean": 0.5, "levels": 1})
SMALL_HIDDEN = SMALL.replace(pu_correlation=0.9)
WITH_CHAINS = HIDDEN.replace(h=SLOW, harvest_uj=SHOWERS, harvest_shared=True)


def test_the_bracket_holds_the_best_over_all_histories():
    best = MemoryOracle(ALONE).best_over_histories()
    assert best == pytest.approx(0.2368079839725284, abs=1e-12)
    widths = []
    for beliefs in (3, 33, 2049):
        found = solve(ALONE, beliefs=beliefs)
        assert found.episode_return - 1e-12 <= best <= found.upper_bound + 1e-12
        widths.append(found.upper_bound - found.episode_return)
    assert widths[0] > widths[1] > widths[2]
    assert widths[2] < 1e-6


@pytest.mark.slow
def test_the_bracket_on_small():
    found = solve(SMALL_HIDDEN)
    finer = solve(SMALL_HIDDEN, beliefs=513).upper_bound
    assert finer == pytest.approx(2.9588592571761776, abs=1e-9)
    assert found.episode_return < finer < found.upper_bound < 1.001 * found.episode_return


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bracket_on_the_preset():
    found = solve("hidden")
    assert found.upper_bound < 1.001 * found.episode_return
    assert found.interference == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("scenario", [HIDDEN, WITH_CHAINS])
def test_the_controller_earns_its_return_and_no_more_than_with_feedback(scenario, tmp_path):
    found = solve(scenario)
    assert found.upper_bound < solve(scenario.replace(pu_feedback=True)).episode_return
    found.save(tmp_path / "best.npz")
    loaded = Solution.load(tmp_path / "best.npz")  # whose score is carried forward afresh
    score = evaluate(loaded.policy, scenario)
    assert loaded == found
    assert (score.regret, score.interference) == pytest.approx((0, found.interference), abs=1e-12)
    assert f"{found.upper_bound:.5g}" in score.note
    envs, state, returns = gym.make_vec("CRMAC-v0", 100_000, scenario=scenario), None, 0
    seen = envs.reset(seed=0)[0]
    for _ in range(4):
        actions, state = found.policy.predict(seen, state)
        seen, rewards, *_ = envs.step(actions)
        returns += rewards
    assert abs(returns.mean() - found.episode_return) < 4 * returns.std() / len(returns) ** 0.5


def test_evaluate_policy_carries_the_controllers_memory():
    envs = VecMonitor(CrmacVecEnv(500, SMALL_HIDDEN, rewards="expected"))
    envs.seed(0)
    found = solve(envs)
    mean, spread = evaluate_policy(found.policy, envs, n_eval_episodes=4000)
    assert abs(mean - found.episode_return) < 4 * spread / 4000**0.5
    assert evaluate(make_policy("memoryless-dp", envs), envs).regret > 8 * spread / 4000**0.5


def test_the_controller_asks_for_its_state():
    env, policy = gym.make("CRMAC-v0", scenario=HIDDEN), solve(HIDDEN).policy
    observation = env.step(policy.predict(env.reset(seed=0)[0])[0])[0]
    with pytest.raises(ValueError, match=r"predict\(observation, state\)"):
        policy.predict(observation)


def test_a_policy_without_memory_is_scored_exactly():
    scenario = ALONE.replace(h=SLOW, harvest_uj=SHOWERS)
    env, mdp = (
        gym.make("CRMAC-v0", scenario=scenario, observations="multidiscrete"),
        MemoryOracle(scenario),
    )
    policy = table_policy(env, 1)
    expected = (mdp.occupancy(mdp.one_hot(policy)) * mdp.reward).sum()
    assert evaluate(policy, env).episode_return == pytest.approx(expected, abs=1e-12)


def test_simulated_regret_is_paired_with_the_controller():
    policy = make_policy("memoryless-dp", SMALL_HIDDEN)
    exact = evaluate(policy, SMALL_HIDDEN).regret
    stacked = VecFrameStack(CrmacVecEnv(200, SMALL_HIDDEN), 2)
    for score in (
        evaluate(policy, SMALL_HIDDEN, episodes=2000),
        evaluate(lambda frames: policy.predict(frames[:, 8:])[0], stacked, episodes=2000),
    ):
        assert abs(score.regret - exact) < 4 * score.regret_stderr
        assert score.regret_stderr < 0.7 * score.stderr


@pytest.mark.parametrize(
    "method",
    [
        solve_constrained,
        lambda scenario: diagnose(make_policy("random", scenario), scenario),
        lambda scenario: solve(scenario.replace(continuing=True)),
        lambda scenario: solve(scenario).lookup_table(),
        lambda scenario: solve(scenario).q_values(np.zeros(8)),
    ],
)
def test_what_is_not_extended_refuses_by_name(method):
    with pytest.raises(ValueError, match=r"hidden PU.*pu_feedback"):
        method(HIDDEN)
