"""The env as a deep learner meets it: paid at the learner's own price, and with less noise."""

from collections.abc import Callable

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crmac_agents.learners.reward_model import RewardModel
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Array


class PricedEnv(VecEnvWrapper):
    """Pays for the throughput and cost in `info`, or for their means as a model predicts them."""

    def __init__(self, venv: VecEnv, price: Callable[[], float], model: RewardModel | None) -> None:
        super().__init__(venv)
        self._price, self._model = price, model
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
        if self._model is not None:
            self._model.learn(self._observations, self._actions, outcomes)
            outcomes = self._model.predict(self._observations, self._actions)
        self._observations = np.asarray(observations)
        return observations, reward(self._price(), *outcomes.T).astype(np.float32), ended, infos
