"""Defines `RecordRegret`, the wrapper for one env."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]`, which is V*(s) − Q*(s, a), and its sum `info["episode_regret"]`.

    The sum over an episode is an unbiased estimate of the regret of whatever chose the actions,
    exploration included. It has far less noise than the return.

    Args:
        env: A CRMAC env. Wrappers beneath this one may watch it or change its rewards, and
            wrappers that change observations or actions go above.
        limits: The most memory and work to spend on solving the env's problem. A mapping of its
            fields, which is how the env's `spec` holds it, also works.

    Raises:
        ValueError: If a wrapper beneath changes the process, the observations or the actions, if
            a monitor beneath is to log regret, if the PU is hidden, or if the env is not quantised.
        TooLargeError: If solving would pass `limits`.

    Example:
        >>> from crmac_baselines import RecordRegret
        >>> from crmac_gym import CrmacEnv
        >>> env = RecordRegret(CrmacEnv("small"))
        >>> observation, info = env.reset(seed=0)
        >>> *_, info = env.step([0, 4, 4])
        >>> round(info["regret"], 3)
        0.109
    """

    def __init__(
        self, env: gym.Env[Any, Any], limits: Limits | Mapping[str, float] = DEFAULT_LIMITS
    ) -> None:
        from crmac_baselines.api.recording.losses import ActionLosses  # which loads `interop`
        from crmac_baselines.api.recording.recorder import RegretRecorder

        if hasattr(env.unwrapped, "num_envs"):
            raise ValueError("This is a vector env; use VectorRecordRegret or VecRecordRegret.")
        if hasattr(env.unwrapped, "possible_agents"):
            raise ValueError("RecordRegret needs the central env's observations, not a team env.")
        limits = Limits(**limits) if isinstance(limits, Mapping) else limits
        as_data = {name: float(value) for name, value in vars(limits).items()}  # JSON can hold this
        recorded: dict[str, Any] = {} if limits == DEFAULT_LIMITS else {"limits": as_data}
        gym.utils.RecordConstructorArgs.__init__(self, **recorded)
        super().__init__(env)
        self._recorder = RegretRecorder(
            "RecordRegret", env, ActionLosses("RecordRegret", env, limits)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        from crmac_baselines.api.recording.recorder import RegretRecorder

        if "_recorder" not in state:
            state["_recorder"] = RegretRecorder.of_older_pickle("RecordRegret", state["env"], state)
        vars(self).update(state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and a new sum.

        Args:
            seed: The seed for the wrapped env.
            options: The options for the wrapped env.

        Returns:
            The env's observation and `info`, in which both keys are 0.

        Raises:
            ValueError: If `options` replays an episode that the model could not have drawn.
        """
        self._recorder.check_replays([options])
        observation, info = self.env.reset(seed=seed, options=options)
        self._recorder.start(self.env, [observation])
        return observation, info | {"regret": 0.0, "episode_regret": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Play one slot, and record what the action loses.

        Args:
            action: An action of the wrapped env.

        Returns:
            The env's five values, with both keys in `info`.

        Raises:
            gymnasium.error.ResetNeeded: If this wrapper has not been reset, or the env has since
                been reset or stepped beneath it.
        """
        self._recorder.check_started()
        observation, reward, terminated, truncated, info = self.env.step(action)
        actions = np.reshape(action, (1, *(self.action_space.shape or ())))
        ended = np.array([terminated or truncated])
        regret, total, _ = self._recorder.record(
            self.env, actions, np.array([observation]), ended, info
        )
        info = info | {"regret": regret.item(), "episode_regret": total.item()}
        return observation, reward, terminated, truncated, info
