"""Stable-Baselines3: PPO on the batched env, logging regret as it trains."""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

from crmac_agents.callbacks import RegretCallback
from crmac_baselines import evaluate
from crmac_gym.sb3 import CrmacVecEnv

env = VecMonitor(CrmacVecEnv(64))
model = PPO(
    "MlpPolicy",
    env,
    gamma=1.0,
    gae_lambda=0.5,
    n_steps=20,
    batch_size=256,
    learning_rate=3e-3,
    seed=0,
)
model.learn(40_000, callback=RegretCallback(every=20_000, episodes=1000))
print(evaluate(model, env))
