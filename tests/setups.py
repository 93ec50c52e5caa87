"""Wrappers, vector forms and plain rollouts, for the tests of scoring what a user passes."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from cases import TINY
from crmac_gym import CrmacEnv, Episode
from helpers import scrambled_policy

POLICY = scrambled_policy(TINY, 2)


def tiny_env(**keywords):
    return gym.make("CRMAC-v0", scenario=TINY, **keywords)


def opinionated(algorithm, env, **keywords):
    """An untrained model whose actions depend strongly on what it sees."""
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **keywords)
    for parameter in model.policy.parameters():
        torch.nn.init.normal_(parameter, std=0.8)
    return model


def through(model, transform=lambda seen: seen):
    return lambda seen: model.predict(transform(seen), deterministic=True)[0]


class Flipped(gym.ObservationWrapper):
    def observation(self, observation):
        return 1 - observation


class Muted(gym.ActionWrapper):
    def action(self, action):
        return np.array([action[0], action[1], 0])


class Lossy(gym.ActionWrapper):
    def __init__(self, env, chance=0.4):
        super().__init__(env)
        self.chance, self.rng = chance, np.random.default_rng(0)

    def action(self, action):
        return action * (self.rng.random() >= self.chance)


class Shielded(gym.ActionWrapper):
    """Depends on the state of the env inside."""

    def action(self, action):
        return action * (self.unwrapped._battery[1] > 2)


class Replaying(gym.Wrapper):
    EPISODES = tuple(Episode.sample(TINY, seed) for seed in range(4))
    played = 0

    def reset(self, *, seed=None, options=None):
        self.played += 1
        return self.env.reset(options={"episode": self.EPISODES[self.played % 4]})


class Quitting(gym.Wrapper):
    """Ends early, at times that differ between episodes."""

    def step(self, action):
        observation, reward, ended, truncated, _ = self.env.step(action)
        return observation, reward, ended or reward > 0, truncated, {}


class Taxed(CrmacEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 0.1, *rest


def patched(env):
    step = env.step
    env.step = lambda action: step(np.minimum(action, 1))
    return env


def vectorised(form, makers):
    if form == "single":
        return makers[0]()
    if form == "sb3":
        return DummyVecEnv(makers)
    return gym.vector.SyncVectorEnv(makers, autoreset_mode=form)


def rolled_out(policy, env, episodes):
    """Returns from an ordinary loop over one env."""
    assert not isinstance(env, VecEnv | gym.vector.VectorEnv)
    returns = np.zeros(episodes)
    for episode in range(episodes):
        seen, ended = env.reset(seed=None if episode else 123)[0], False
        while not ended:
            answer = (
                policy.predict(seen[None])[0] if hasattr(policy, "predict") else policy(seen[None])
            )
            seen, reward, terminated, truncated, _ = env.step(answer[0])
            returns[episode] += reward
            ended = terminated or truncated
    return returns
