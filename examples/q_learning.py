"""Tabular Q-learning, with the regret that it piles up while it learns."""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from crmac_baselines import VectorRecordRegret, evaluate, make_policy
from crmac_gym import Scenario

ENVS, ROUNDS = 32, 1500
scenario = Scenario.preset("small").replace(n_users=1, horizon=10)
spaces = {"observations": "discrete", "actions": "discrete", "rewards": "expected"}
envs = VectorRecordRegret(gym.make_vec("CRMAC-v0", ENVS, scenario=scenario, **spaces))
q = np.zeros((envs.single_observation_space.n, envs.single_action_space.n))
visits, rng, regrets = np.zeros(q.shape), np.random.default_rng(0), []

for round_ in range(ROUNDS):
    states, _ = envs.reset(seed=round_)
    epsilon = min(1, 20 / (1 + round_))
    for _ in range(scenario.horizon):
        random_actions = rng.integers(q.shape[1], size=ENVS)
        actions = np.where(rng.random(ENVS) < epsilon, random_actions, q[states].argmax(axis=1))
        following, rewards, ended, _, info = envs.step(actions)
        targets = rewards + ~ended * q[following].max(axis=1)
        visits[states, actions] += 1
        step_size = (1 + scenario.horizon) / (visits[states, actions] + scenario.horizon)
        q[states, actions] += step_size * (targets - q[states, actions])
        states = following
    regrets.extend(info["episode_regret"])

# The table is indexed by "discrete" observations, so it is scored on its env, not on a name.
learned = evaluate(lambda states: q[states].argmax(axis=1), envs)
myopic = evaluate(make_policy("myopic", envs), envs)
print(f"regret of the final table {learned.regret:.4f}, and of myopic {myopic.regret:.4f}")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.plot(np.cumsum(regrets), label="Q-learning, exploration included")
axes.plot(myopic.regret * np.arange(len(regrets)), "--", label="myopic")
axes.set(xlabel="episodes", ylabel="cumulative regret")
axes.legend()
figure.savefig("q-learning.png")
