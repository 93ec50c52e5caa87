"""PPO-Lagrangian: PPO on throughput less a learned price on `info["cost"]`."""

from collections.abc import Callable

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from crmac_agents.learners.deep import PpoLearner
from crmac_gym.rules import reward
from crmac_gym.sb3 import CrmacVecEnv


class _Charged(VecEnvWrapper):
    """Charges for cost at the current multiplier, and notes each step's mean cost."""

    def __init__(self, venv: VecEnv, multiplier: Callable[[], float]) -> None:
        super().__init__(venv)
        self._multiplier = multiplier
        self.mean_costs: list[float] = []

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, throughputs, ended, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        self.mean_costs.append(costs.mean())
        return observations, reward(self._multiplier(), throughputs, costs), ended, infos


class LagrangianLearner(PpoLearner):
    """Trains at price 0, as on `CRMAC-Constrained-v0`. Its multiplier starts at 0."""

    multiplier: float = 0.0

    def make_env(self) -> VecEnv:
        count, rewards = self.settings["n_envs"], self.settings["rewards"]
        unpriced = CrmacVecEnv(count, self.scenario, rewards=rewards, price=0.0)
        self._env = _Charged(unpriced, lambda: self.multiplier)
        return self._env

    def before_rollout(self) -> None:
        """One step of dual ascent on the last rollout's relative excess over the limit."""
        super().before_rollout()
        costs, limit = self._env.mean_costs, self.scenario.interference_limit
        if len(costs) >= self.scenario.horizon:  # early and late slots differ, so wait for all
            measured = float(np.mean(costs))
            excess = (measured - limit) / (max(measured, limit) or 1)
            self.multiplier = max(0.0, self.multiplier + self.settings["multiplier_rate"] * excess)
            costs.clear()
