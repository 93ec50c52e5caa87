"""SuperSuit and Stable-Baselines3: one PPO network that every radio of a team runs."""

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

from crmac_baselines import evaluate
from crmac_gym import team_v0

team = team_v0.parallel_env(scenario="small")
rows = supersuit.pettingzoo_env_to_vec_env_v1(team)  # one for each user
envs = supersuit.concat_vec_envs_v1(rows, 8, base_class="stable_baselines3")

# Seed after copying: copies of a seeded env would all play the same episodes. Copy k gets seed k.
first_seen = envs.venv.reset(seed=0)[0]
assert len(np.unique(first_seen.reshape(8, -1), axis=0)) > 1
set_random_seed(0)  # PPO(seed=0) would call a method that SuperSuit's env lacks

model = PPO("MlpPolicy", envs, n_steps=100, batch_size=400, gamma=1.0, gae_lambda=0.5, device="cpu")
model.learn(16_000)
print(evaluate(model, team))
