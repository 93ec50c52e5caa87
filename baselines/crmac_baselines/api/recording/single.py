"""Defines `RecordRegret`, the wrapper for one env."""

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
        limits: The most memory and work to spend on solving the env's problem.

    Raises:
        ValueError: If a wrapper beneath changes the process, the observations or the actions, if
            the PU is hidden, or if the env is not quantised.
        TooLargeError: If solving would pass `limits`.
    """

    def __init__(self, env: gym.Env[Any, Any], limits: Limits = DEFAULT_LIMITS) -> None:
        from crmac_baselines.api.recording.losses import ActionLosses  # which loads `interop`

        if hasattr(env.unwrapped, "num_envs"):
            raise ValueError("This is a vector env; use VectorRecordRegret or VecRecordRegret.")
        if hasattr(env.unwrapped, "possible_agents"):
            raise ValueError("RecordRegret needs the central env's observations, not a team env.")
        # JSON cannot hold limits, so a spec has them only if it must.
        recorded = {} if limits == DEFAULT_LIMITS else {"limits": limits}
        gym.utils.RecordConstructorArgs.__init__(self, **recorded)  # type: ignore[arg-type]
        super().__init__(env)
        self._losses = ActionLosses("RecordRegret", env, limits)
        self._seen: Any = None  # the observation to act in, or None if a step can only be a reset
        self._total = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._seen, self._total = np.array([observation]), 0.0
        return observation, info | {"regret": 0.0, "episode_regret": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        regret = 0.0 if self._seen is None else float(self._losses(self._seen, [action])[0])
        self._total += regret
        info = info | {"regret": regret, "episode_regret": self._total}
        self._seen = np.array([observation])
        if terminated or truncated:
            self._total = 0.0
            if "final_observation" not in info:  # as it is if a wrapper beneath has just reset
                self._seen = None
        return observation, reward, terminated, truncated, info
