"""Set the mean of `RecordRegret`'s sums beside the exact regret, for the shipped PPO.

python benchmarks/recorded_regret.py
"""

import gymnasium as gym

from crmac_agents.pretrained import load_pretrained
from crmac_baselines import VectorRecordRegret, evaluate

EPISODES = 20_000

policy, envs = load_pretrained("ppo"), VectorRecordRegret(gym.make_vec("CRMAC-v0", EPISODES))
(observations, _), returns = envs.reset(seed=0), 0
for _ in range(envs.unwrapped.scenario.horizon):
    observations, rewards, _, _, info = envs.step(policy.predict(observations)[0])
    returns += rewards
regrets = info["episode_regret"]
print(f"recorded {regrets.mean():.4f} ± {regrets.std() / EPISODES**0.5:.4f}")
print(f"exact {evaluate(policy, 'default').regret:.4f}")
print(f"the return's variance is {returns.var() / regrets.var():,.0f} times as large")
