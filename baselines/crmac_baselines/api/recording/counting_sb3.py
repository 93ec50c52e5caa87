"""Defines `VecCountSteps`, for our Stable-Baselines3 vector env. It needs `train`."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crmac_baselines.api.recording.counting import Counting
from crmac_baselines.api.recording.ledger import open_ledger
from crmac_gym.sb3 import CrmacVecEnv
from crmac_gym.support.arrays import Array


class VecCountSteps(Counting, VecEnvWrapper):
    """Counts each slot that each env plays."""

    def __init__(self, venv: CrmacVecEnv) -> None:
        VecEnvWrapper.__init__(self, venv)
        self._join(venv.problem)

    def reset(self) -> Array:
        self._before_reset(self.unwrapped._options)
        observations = np.asarray(self.venv.reset())
        self._saw(observations)
        return observations

    def step_async(self, actions: Array) -> None:
        self._chosen = actions
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        ledger = self._before_step()
        result = self.venv.step_wait()
        if ledger:
            self._record(ledger, self._chosen)
        self._saw(np.asarray(result[0]))
        return result


def counted_if_budgeted(venv: CrmacVecEnv) -> VecEnv:
    return VecCountSteps(venv) if open_ledger() else venv
