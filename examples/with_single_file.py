"""A single-file PPO loop in CleanRL's manner, on the native vector env."""

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from crmac_baselines import evaluate

ENV_ID, UPDATES, EPOCHS, GAE_LAMBDA, CLIP = "crmac_gym:CRMAC-Discrete-v0", 60, 4, 0.5, 0.2

torch.manual_seed(0)
envs = gym.make_vec(ENV_ID, 256, autoreset_mode="same-step")
inputs, horizon = envs.single_observation_space.shape[0], envs.unwrapped.scenario.horizon
actor = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, envs.single_action_space.n))
critic = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(-2))
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=1e-2)

observation, _ = envs.reset(seed=0)
for _ in range(UPDATES):
    steps = []
    with torch.no_grad():
        for _ in range(horizon):  # all envs end together, so a rollout is one episode of each
            seen = torch.as_tensor(observation)
            distribution = Categorical(logits=actor(seen))
            action = distribution.sample()
            observation, reward, *_ = envs.step(action.numpy())
            steps.append(
                (seen, action, distribution.log_prob(action), torch.as_tensor(reward).float())
            )
        seen, actions, old_log_chances, rewards = map(torch.stack, zip(*steps, strict=True))
        values = critic(seen)
        advantages = rewards - values
        for slot in reversed(range(horizon - 1)):  # no discount
            advantages[slot] += values[slot + 1] + GAE_LAMBDA * advantages[slot + 1]
        returns = values + advantages
        advantages = (advantages - advantages.mean()) / advantages.std()
    for _ in range(EPOCHS):
        ratio = (Categorical(logits=actor(seen)).log_prob(actions) - old_log_chances).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
        optimiser.zero_grad()
        ((critic(seen) - returns).square().mean() - gain.mean()).backward()
        optimiser.step()


@torch.no_grad()
def policy(observations: np.ndarray) -> np.ndarray:
    return actor(torch.as_tensor(observations)).numpy().argmax(axis=1)


print(evaluate(policy, envs))
