"""Reads how far each env has come: its `position`, which counts resets and slots since the last."""

from typing import Any

import numpy as np

from crmac_baselines.interop.objects.pickling import has_workers
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.support.arrays import Array, Floats, Ints


class PositionReader:
    """Gives positions by [resets or slots, env], for a single env or either library's many."""

    def __init__(self, env: Any, problem: Problem) -> None:
        self._problem = problem
        # A continuing task's observation does not show the slot.
        self._infers = has_workers(env.unwrapped) and not problem.scenario.continuing
        self._sums: Floats = np.array(np.nan)

    def read(self, env: Any) -> Ints:
        inner = env.unwrapped
        if isinstance(inner, ProblemEnv):  # its envs all start and end together
            shared = np.array(inner.position)  # type: ignore[attr-defined]
            return shared[:, None].repeat(getattr(inner, "num_envs", 1), axis=1)
        return np.array(inner.get_attr("position")).T

    def after_step(self, env: Any, before: Ints, observations: Array, infos: Any) -> Ints:
        """`read`, but workers are not asked if the step shows that each went on by one slot.

        Asking them in every step would triple the cost of recording. They are always asked in an
        episode's first and last slots.
        """
        if not self._infers:
            return self.read(env)
        horizon, after = self._problem.scenario.horizon, before.copy()
        after[1] += 1
        earlier, self._sums = self._sums, _column(infos, "episode_throughput")
        if after[1].min() > 1 and after[1].max() < horizon:
            states = self._problem.observation_codec.decode(observations, len(observations))
            in_order = horizon - states.slots_left == after[1]
            if (in_order & (earlier + _column(infos, "throughput") == self._sums)).all():
                return after
        return self.read(env)


def _column(infos: Any, key: str) -> Floats:
    """From Gymnasium's dict of arrays, or Stable-Baselines3's list of dicts."""
    return np.array(infos[key] if isinstance(infos, dict) else [info[key] for info in infos])
