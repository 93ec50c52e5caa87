"""How far a PPO critic is from the true values of its own policy, as training goes on."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from stable_baselines3 import PPO

from crmac_baselines import policy_values
from crmac_gym.sb3 import CrmacVecEnv

STEPS_BETWEEN, POINTS = 12_800, 8
settings = {"gamma": 1.0, "n_steps": 20, "batch_size": 320, "learning_rate": 1e-3}
model = PPO("MlpPolicy", CrmacVecEnv(64, "small", rewards="expected"), seed=0, **settings)
errors = []
for _ in range(POINTS):
    model.learn(STEPS_BETWEEN, reset_num_timesteps=False)
    observations = model.rollout_buffer.observations.reshape(-1, *model.observation_space.shape)
    # A critic learns the values of the policy as it samples its actions.
    true = policy_values(model, "small", deterministic=False).values(observations)
    with torch.no_grad():
        estimated = model.policy.predict_values(torch.as_tensor(observations)).numpy().ravel()
    errors.append(np.sqrt(np.mean((estimated - true) ** 2)))
print("root mean square error:", np.round(errors, 3))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(STEPS_BETWEEN * np.arange(1, POINTS + 1), errors, "o-")
left.set(xlabel="training steps", ylabel="root mean square error", ylim=(0, None))
right.plot(true, estimated, ".", markersize=3)
right.axline((0, 0), slope=1, color="grey", linestyle="--")
right.set(xlabel="true value, at the end", ylabel="the critic's estimate")
figure.savefig("critic-error.png")
