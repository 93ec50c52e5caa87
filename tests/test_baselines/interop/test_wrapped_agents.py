"""Stable-Baselines3 models and wrapped envs: scored correctly or refused, never silently wrong."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

from cases import TINY
from crmac_baselines import NotExactError, evaluate, make_policy, solve
from crmac_baselines.interop.audit import _earned_alike
from crmac_baselines.policies.registry import POLICIES
from crmac_gym import CrmacEnv
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv
from setups import POLICY, Flipped, opinionated, through, tiny_env


class Sticky(gym.Wrapper):
    def step(self, action):
        return self.env.step([0, 0, 0])


@pytest.mark.parametrize("actions", ["multidiscrete", "discrete"])
@pytest.mark.parametrize("observations", ["box", "multidiscrete", "discrete"])
def test_the_short_cut_gives_what_predict_gives(actions, observations):
    env = tiny_env(actions=actions, observations=observations)
    model = opinionated(PPO, env)
    assert evaluate(model, env) == evaluate(through(model), env) == evaluate(model, TINY)


@pytest.mark.parametrize(
    ("algorithm", "actions"),
    [(PPO, "multidiscrete"), (PPO, "discrete"), (PPO, "box"), (SAC, "box"), (DQN, "discrete")],
)
def test_a_sampling_model_is_scored_exactly(algorithm, actions):
    env = tiny_env(actions=actions, rewards="expected")
    model = opinionated(algorithm, env)
    model.exploration_rate = 0.4
    exact = evaluate(model, env, deterministic=False)
    played = evaluate(model, env, deterministic=False, episodes=30_000)
    assert abs(played.episode_return - exact.episode_return) < 4 * played.stderr < 0.08
    assert abs(evaluate(model, env).episode_return - exact.episode_return) > 1e-3
    assert played == evaluate(model, env, deterministic=False, episodes=30_000)


def test_many_batches_on_threads_leave_torch_as_it_was():
    env, threads = gym.make("CRMAC-v0", horizon=3), torch.get_num_threads()
    model = opinionated(PPO, env)
    assert evaluate(model, env).regret == pytest.approx(evaluate(through(model), env).regret)
    assert torch.get_num_threads() == threads


def test_a_diverged_network_is_refused():
    model = opinionated(PPO, tiny_env())
    model.policy.action_net.bias.data[3] = np.nan
    with pytest.raises(ValueError, match="diverged"):
        evaluate(model, TINY)


def test_harmless_wrappers_are_seen_through():
    wrapped = [
        Monitor(gym.wrappers.RecordEpisodeStatistics(gym.Wrapper(tiny_env()))),
        gym.wrappers.TransformReward(tiny_env(), abs),
        make_vec_env(tiny_env, 2),
        VecMonitor(CrmacVecEnv(2, TINY)),
        gym.make_vec("CRMAC-v0", 2, "sync", scenario=TINY),
        gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("CRMAC-v0", 2, scenario=TINY)),
    ]
    for env in wrapped:
        assert solve(env) == solve(TINY)
        assert evaluate(POLICY, env) == evaluate(POLICY, TINY)


def test_envs_in_other_processes():
    plain, flipped = (
        SubprocVecEnv([make], "fork") for make in (tiny_env, lambda: Flipped(tiny_env()))
    )
    assert evaluate(POLICY, plain) == evaluate(POLICY, TINY)
    assert evaluate(POLICY, flipped) == evaluate(lambda seen: POLICY(1 - seen), TINY)
    model = opinionated(PPO, flipped)
    assert evaluate(model, Flipped(tiny_env())) == evaluate(through(model, lambda x: 1 - x), TINY)
    plain.close(), flipped.close()


@pytest.mark.parametrize("episodes", [None, 50])
def test_observation_and_action_wrappers_are_applied(episodes):
    inner = Flipped(tiny_env())
    env = gym.wrappers.TransformAction(inner, lambda action: action[[0, 2, 1]], None)
    expected = evaluate(lambda seen: POLICY(1 - seen)[:, [0, 2, 1]], TINY, episodes=episodes)
    assert (
        evaluate(POLICY, env, episodes=episodes)
        == expected
        != evaluate(POLICY, TINY, episodes=episodes)
    )


@pytest.mark.parametrize("wrap", [gym.wrappers.NormalizeObservation, Sticky])
def test_wrappers_with_memory_have_no_exact_score(wrap):
    with pytest.raises(NotExactError, match=wrap.__name__):
        evaluate(POLICY, wrap(tiny_env()))


def test_wrappers_with_memory_are_simulated_as_they_are():
    stacked = gym.wrappers.FrameStackObservation(tiny_env(), 2)
    newest = evaluate(lambda stacks: POLICY(stacks[:, -1]), stacked, episodes=40)
    plain = evaluate(POLICY, TINY, episodes=40)
    assert (newest.regret, newest.stderr) == pytest.approx((plain.regret, plain.stderr), abs=1e-12)
    assert evaluate(POLICY, Sticky(tiny_env()), episodes=5).throughput == 0


def test_sampled_actions_behind_an_action_wrapper_have_no_exact_score():
    env = gym.wrappers.TransformAction(tiny_env(), lambda action: action[[0, 2, 1]], None)
    with pytest.raises(NotExactError, match="changes the actions"):
        evaluate(opinionated(PPO, env), env, deterministic=False)


def test_a_model_for_other_spaces_is_refused():
    with pytest.raises(ValueError, match="action space is Discrete"):
        evaluate(opinionated(DQN, tiny_env(actions="discrete")), tiny_env())


@pytest.mark.parametrize("kind", ["VecNormalize", "observation wrapper"])
def test_training_wrappers_are_not_forgotten(tmp_path, kind):
    env = VecNormalize(CrmacVecEnv(4, TINY)) if kind == "VecNormalize" else Flipped(tiny_env())
    model = opinionated(PPO, env, n_steps=16, batch_size=16).learn(64)
    expected = evaluate(through(model, getattr(env, "normalize_obs", lambda seen: 1 - seen)), TINY)
    assert (
        evaluate(model, env) == evaluate(model, TINY) == expected != evaluate(through(model), TINY)
    )
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    assert evaluate(loaded, env) == expected
    with pytest.raises(ValueError, match="VecNormalize or an observation wrapper"):
        evaluate(loaded, TINY)


@pytest.mark.parametrize("name", POLICIES)
def test_evaluate_policy_runs_every_reference(name):
    env = Monitor(tiny_env(actions="discrete", rewards="expected"))
    env.reset(seed=0)
    mean, spread = evaluate_policy(make_policy(name, env, seed=0), env, n_eval_episodes=200)
    ours = evaluate(make_policy(name, env), env, episodes=5000)
    assert abs(mean - ours.episode_return) <= 4 * spread / np.sqrt(200) + 4 * ours.stderr


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("episodes", [None, 10])
def test_state_dependent_noise_is_not_scored_as_if_it_were_sampled(algorithm, episodes):
    model = algorithm("MlpPolicy", CrmacEnv(TINY, actions="box"), use_sde=True, seed=0)
    with pytest.raises(ValueError, match=r"use_sde=True.*deterministic=True"):
        evaluate(model, TINY, deterministic=False, episodes=episodes)

    mean_action = evaluate(model, TINY, episodes=episodes)
    model.policy.reset_noise()
    assert evaluate(model, TINY, episodes=episodes) == mean_action


def test_the_audit_sees_a_changed_reward_in_any_units():
    scenario = TINY.replace(throughput_formula="1e-12 * sum(a)", price=0)
    batch = Batch(Problem(scenario), 1)
    batch.start(batch.draw(np.random.default_rng(0)))
    rewards = batch.step([[0, 1, 1]])
    sums = np.array([[2e-12, 0, 2e-12, 1]])
    assert _earned_alike(sums, batch, rewards)
    assert not _earned_alike(sums * [2, 1, 1, 1], batch, rewards)
    assert not _earned_alike(sums * [1, 1, 2, 1], batch, rewards)
