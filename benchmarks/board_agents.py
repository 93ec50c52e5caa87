"""The board's training functions. None has been tuned on the tasks."""

import numpy as np

from crmac_agents.suite import counted_env, counted_vec_env, counted_vector_env
from crmac_baselines import make_policy


def stock_arguments(seed, eps):
    """Torch's checks and its plain Adam only cost time. `eps` is the algorithm's own default."""
    import torch

    torch.distributions.Distribution.set_default_validate_args(False)
    adam = {"optimizer_kwargs": {"fused": True, "eps": eps}}
    return {"seed": seed, "device": "cpu", "policy_kwargs": adam}


def sb3_ppo(env, seed, budget):
    """Eight envs share the default rollout of 2,048 steps."""
    from stable_baselines3 import PPO

    envs = counted_vec_env(env, 8)
    return PPO("MlpPolicy", envs, n_steps=256, **stock_arguments(seed, 1e-5)).learn(budget)


def sb3_dqn(env, seed, budget):
    """Four envs share the default four steps between two updates."""
    from stable_baselines3 import DQN

    envs = counted_vec_env(env, 4, actions="discrete")
    return DQN("MlpPolicy", envs, train_freq=1, **stock_arguments(seed, 1e-8)).learn(budget)


def q_learning(env, seed, budget):
    """ε-greedy from a table of zeros. ε falls from 1 to 0.05 over the first half of the budget."""
    env = counted_env(env, actions="discrete", observations="discrete")
    horizon, rng = env.unwrapped.horizon, np.random.default_rng(seed)
    q = np.zeros((env.observation_space.n, env.action_space.n))
    visits = np.zeros(q.shape, dtype=np.int32)
    state, _ = env.reset(seed=seed)
    for step in range(budget):
        explores = rng.random() < max(0.05, 1 - 2 * step / budget)
        action = rng.choice(np.flatnonzero(explores | (q[state] == q[state].max())))
        following, reward, ended, _, _ = env.step(action)
        visits[state, action] += 1
        target = reward + (0 if ended else q[following].max())
        step_size = (1 + horizon) / (visits[state, action] + horizon)
        q[state, action] += step_size * (target - q[state, action])
        state = env.reset()[0] if ended else following
    greedy = q.argmax(axis=1)
    return (lambda states: greedy[states]), env


def random(env, seed, budget):
    envs = counted_vector_env(env, 50, autoreset_mode="same-step")
    envs.action_space.seed(seed)
    envs.reset(seed=seed)
    for _ in range(budget // envs.num_envs):
        envs.step(envs.action_space.sample())
    return make_policy("random", env)
