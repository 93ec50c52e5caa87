"""sb3-contrib: RecurrentPPO beside plain PPO on a hidden PU, where remembering pays.

It shows how to score memory, and is too short for memory to pay. After 100,000 steps with one seed,
regret is 1.20 ± 0.03 for RecurrentPPO and 0.85 for PPO. That of `memoryless-dp` is 0.52.
"""

from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

from crmac_baselines import evaluate, make_policy, solve
from crmac_gym import Scenario
from crmac_gym.sb3 import CrmacVecEnv

SETTINGS = {
    "gamma": 1.0,
    "gae_lambda": 0.5,
    "n_steps": 20,
    "batch_size": 1280,
    "n_epochs": 6,
    "learning_rate": 1e-2,
    "seed": 0,
}
STEPS = 100_000

scenario = Scenario.preset("small").replace(pu_correlation=0.9)
best = solve(scenario)
print(f"the optimum lies between {best.episode_return:.4f} and {best.upper_bound:.4f}")

score = evaluate(make_policy("memoryless-dp", scenario), scenario)
print(f"memoryless-dp: regret {score.regret:.4f}, exact")

env = CrmacVecEnv(64, scenario=scenario)
plain = PPO("MlpPolicy", env, **SETTINGS).learn(STEPS)
score = evaluate(plain, env)
print(f"PPO: regret {score.regret:.4f}, exact")

network = {"lstm_hidden_size": 32, "net_arch": [64]}
recurrent = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=network, **SETTINGS).learn(STEPS)
# A policy with memory is simulated, on the same episodes as the controller that `solve` gives.
score = evaluate(recurrent, env, episodes=5000, seed=0)
print(f"RecurrentPPO: regret {score.regret:.4f} ± {score.regret_stderr:.4f}")
