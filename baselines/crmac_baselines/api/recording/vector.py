"""Defines `VectorRecordRegret`, the wrapper for Gymnasium's vector envs. It needs Gymnasium 1.1."""

from typing import Any

import gymnasium as gym
import numpy as np

from crmac_baselines.api.recording.losses import ActionLosses
from crmac_baselines.api.recording.recorder import RegretRecorder
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_gym.support.arrays import Array, Bools, Floats

try:
    from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper  # noqa: F401 (new in 1.1)
except ImportError:
    raise ImportError(
        f"VectorRecordRegret needs Gymnasium 1.1 or later, and this is {gym.__version__}. "
        "Upgrade it, or wrap each sub-env in RecordRegret."
    ) from None


class VectorRecordRegret(VectorWrapper):
    """`RecordRegret` for a Gymnasium vector env, in any autoreset mode.

    The two keys stand where the env's own `cost` does. So in the same-step mode, those of an
    episode's last slot are in `info["final_info"]`.

    Args:
        env: A CRMAC vector env. Wrappers beneath this one may watch it or change its rewards, and
            wrappers that change observations or actions go above.
        limits: The most memory and work to spend on solving the env's problem.

    Raises:
        ValueError: If a wrapper beneath changes the process, the observations or the actions, if
            a monitor beneath is to log regret, if the PU is hidden, or if the env is not quantised.
        TooLargeError: If solving would pass `limits`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], limits: Limits = DEFAULT_LIMITS) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError(
                "This is no Gymnasium vector env; use RecordRegret or VecRecordRegret."
            )
        super().__init__(env)
        losses = ActionLosses("VectorRecordRegret", env, limits)
        self._recorder = RegretRecorder("VectorRecordRegret", env, losses)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_recorder" not in state:
            state["_recorder"] = RegretRecorder.of_older_pickle(
                "VectorRecordRegret", state["env"], state
            )
        vars(self).update(state)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start episodes, and new sums for them.

        Args:
            seed: The seed for the wrapped env.
            options: The options for the wrapped env. A `reset_mask` limits the reset to some envs.

        Returns:
            The env's observations and `info`, in which both keys are 0.

        Raises:
            ValueError: If `options` replays an episode that the model could not have drawn.
        """
        others = dict(options or {})
        rows = np.full(self.num_envs, others.pop("reset_mask", True), dtype=np.bool_)
        self._recorder.check_replays([others])
        observations, info = self.env.reset(seed=seed, options=options)
        self._recorder.start(self.env, observations, rows)
        zeros = np.zeros(self.num_envs)
        return observations, info | _entries(zeros, zeros, rows)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot in every env, and record what each action loses.

        Args:
            actions: One action for each env.

        Returns:
            The env's five values, with both keys in `info`.

        Raises:
            gymnasium.error.ResetNeeded: If this wrapper has not been reset, or an env has since
                been reset or stepped beneath it.
        """
        self._recorder.check_started()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        regrets, totals, restarted = self._recorder.record(
            self.env, np.asarray(actions), observations, terminated | truncated, info
        )
        if restarted.any():
            info["final_info"] |= _entries(regrets, totals, restarted)
            regrets, totals = ~restarted * regrets, ~restarted * totals
        info |= _entries(regrets, totals, np.ones(self.num_envs, dtype=np.bool_))
        return observations, rewards, terminated, truncated, info


def _entries(regrets: Floats, totals: Floats, rows: Bools) -> dict[str, Array]:
    """Each key comes with a mask of the envs that it is for."""
    return {
        "regret": rows * regrets,
        "_regret": rows.copy(),
        "episode_regret": rows * totals,
        "_episode_regret": rows.copy(),
    }
