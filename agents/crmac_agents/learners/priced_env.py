"""The wrapper that computes a deep learner's rewards from each slot's throughput and cost.

It applies the learner's price and scales, and its reward model if it has one.
"""

from typing import Protocol

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crmac_agents.learners.reward_model import RewardModel
from crmac_agents.learners.scales import Scales
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array, Floats


class Pricing(Protocol):
    """What a learner's rewards depend on. Both can change after its env is made."""

    @property
    def price(self) -> float:
        """The price of a unit of cost, in the user's units."""

    @property
    def scales(self) -> Scales | None:
        """None leaves the rewards in the user's units."""


class PricedEnv(VecEnvWrapper):
    """Pays for the throughput and cost in `info`, or for their means as a model predicts them."""

    def __init__(self, venv: VecEnv, pricing: Pricing, model: RewardModel | None) -> None:
        super().__init__(venv)
        self._pricing, self._model = pricing, model
        self.slots_played, self.total_cost = 0, 0.0  # of one env, on average

    def reset(self) -> Array:
        self._observations = np.asarray(self.venv.reset())
        return self._observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, _, ended, infos = self.venv.step_wait()
        outcomes = np.array([[info[key] for info in infos] for key in ("throughput", "cost")]).T
        self.slots_played += 1
        self.total_cost += float(outcomes[:, 1].mean())
        if self._model is None:
            rewards = self._rewards(outcomes)
        else:
            self._model.learn(self._observations, self._actions, outcomes / self._units())
            rewards = self.mean_rewards(self._observations, self._actions)
        self._observations = np.asarray(observations)
        return observations, rewards, ended, infos

    def mean_rewards(self, observations: Array, actions: Array) -> Array:
        """The rewards that the model predicts for these slots."""
        assert self._model is not None
        return self._rewards(self._model.predict(observations, actions) * self._units())

    def _units(self) -> Floats:
        scales = self._pricing.scales
        return np.ones(2) if scales is None else np.array([scales.throughput, scales.nonzero_cost])

    def _rewards(self, outcomes: Floats) -> Array:
        """Scaled rewards, from rows of [throughput, cost] in the user's units."""
        price, scales = self._pricing.price, self._pricing.scales
        unit = 1.0 if scales is None else scales.reward(price)
        return np.asarray(reward(price, *outcomes.T) / unit, dtype=np.float32)
