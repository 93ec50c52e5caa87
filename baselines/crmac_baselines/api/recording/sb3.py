"""Defines `VecRecordRegret`, the wrapper for Stable-Baselines3's envs. It needs `train`."""

import numpy as np

from crmac_baselines.api.recording.losses import ActionLosses
from crmac_baselines.api.recording.recorder import RegretRecorder
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import MissingExtraError

try:
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
except ImportError as error:
    raise MissingExtraError(
        'VecRecordRegret needs Stable-Baselines3: run pip install ".[train]" in a clone.'
    ) from error


class VecRecordRegret(VecEnvWrapper):
    """`RecordRegret` for a Stable-Baselines3 `VecEnv`.

    To log it, put `VecMonitor(..., info_keywords=("episode_regret",))` above this wrapper.

    Args:
        venv: A CRMAC `VecEnv`. Wrappers beneath this one may watch it or change its rewards, and
            wrappers that change observations or actions go above.
        limits: The most memory and work to spend on solving the env's problem.

    Raises:
        ValueError: If a wrapper beneath changes the process, the observations or the actions, if
            a monitor beneath is to log regret, if the PU is hidden, or if the env is not quantised.
        TooLargeError: If solving would pass `limits`.
    """

    def __init__(self, venv: VecEnv, limits: Limits = DEFAULT_LIMITS) -> None:
        if not isinstance(venv, VecEnv):
            raise ValueError("This is no VecEnv; use RecordRegret or VectorRecordRegret.")
        super().__init__(venv)
        losses = ActionLosses("VecRecordRegret", venv, limits)
        self._recorder = RegretRecorder("VecRecordRegret", venv, losses)
        self._actions = np.empty(0)

    def reset(self) -> Array:
        """Start an episode in every env, and new sums.

        Returns:
            The env's observations.

        Raises:
            ValueError: If `set_options` was given an episode that the model could not have drawn.
                The options stay until `set_options` is called again.
        """
        self._recorder.check_replays(self.unwrapped._options)
        observations = np.asarray(self.venv.reset())
        self._recorder.start(self.venv, observations)
        return observations

    def step_async(self, actions: Array) -> None:
        """Pass the actions on, and keep them for `step_wait`.

        Args:
            actions: One action for each env.

        Raises:
            gymnasium.error.ResetNeeded: If this wrapper has not been reset.
        """
        self._recorder.check_started()
        self._actions = np.array(actions)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """Finish the step, and record what each action loses.

        Returns:
            The env's four values, with both keys in each `info`.

        Raises:
            gymnasium.error.ResetNeeded: If an env has been reset or stepped beneath this wrapper.
        """
        observations, rewards, ended, infos = self.venv.step_wait()
        regrets, totals, _ = self._recorder.record(
            self.venv, self._actions, np.asarray(observations), ended, infos
        )
        for info, regret, total in zip(infos, regrets.tolist(), totals.tolist(), strict=True):
            info["regret"], info["episode_regret"] = regret, total
        return observations, rewards, ended, infos
