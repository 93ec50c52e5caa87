"""Adds the last few slots to an observation, so that an agent can infer a hidden PU."""

from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import check_count

MOST_SLOTS = 1000
COMMON_ENTRIES = 3  # of one slot, before those of its users


class History:
    """The layout of a history, which is one row for each env and all 0 at an episode's start."""

    def __init__(self, scenario: Scenario, slots: int) -> None:
        self.slots = check_count("slots", slots, low=0, high=MOST_SLOTS)
        self._each = COMMON_ENTRIES + scenario.n_users
        self._longest = scenario.sensing_times_ms[-1] or 1.0  # the only τ may be 0
        self.size = self.slots * self._each

    def blank(self, envs: int) -> Array:
        return np.zeros((envs, self.size), np.float32)

    def after(self, rows: Array, tau_ms: Array, active: Array, busy: Array) -> Array:
        """With one more slot in front, and the oldest gone."""
        sensed = active.any(axis=1)
        common = sensed * np.array([busy == 0, busy != 0, tau_ms / self._longest])
        return np.hstack([common.T, active, rows], dtype=np.float32)[:, : self.size]

    def follow(self, rows: Array, envs: Any) -> tuple[Array, Array]:
        """After a step of our vector env: the rows at the slot's end, and after any reset."""
        slot = envs.last_slot
        ended = self.after(rows, slot.tau, slot.a, slot.busy)
        return ended, ended if envs.position[1] else self.blank(len(rows))

    def entries_of(self, user: int) -> list[int]:
        """Those that are common, or one user's own."""
        own = *range(COMMON_ENTRIES), COMMON_ENTRIES + user
        return [slot * self._each + entry for slot in range(self.slots) for entry in own]

    def widened(self, space: gym.Space[Any]) -> gym.spaces.Box:
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1:
            raise ValueError(f'A history extends a flat box, not {space}; use observations="box".')
        low, high = np.append(space.low, [0] * self.size), np.append(space.high, [1] * self.size)
        return gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))


def history_for(env: Any, slots: int, advice: str) -> History:
    if not isinstance(env.unwrapped, ProblemEnv):
        raise ValueError(f"A history cannot read a {type(env.unwrapped).__name__}; {advice}.")
    return History(env.unwrapped.scenario, check_count("slots", slots))


def with_history(observations: Array, rows: Array) -> Array:
    return np.hstack([observations, rows], dtype=np.float32)


class SlotHistory(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Appends the last few slots to a box observation, so that an agent can infer a hidden PU.

    The newest slot comes first. Each is [found free, found busy, τ over the longest τ, a_1 … a_N],
    where a_i is 1 if user i sensed. It is all 0 if nobody sensed or the episode had not begun.
    Declared choices are left out, since they do not bear on sensing. For vector envs, see
    `crmac_gym.vector.VectorSlotHistory` and `crmac_gym.sb3.VecSlotHistory`.

    Args:
        env: A CRMAC env with box observations.
        slots: How many slots to append.

    Raises:
        ValueError: If the env is a vector env, is no CRMAC env, or has other observations.

    Example:
        >>> from crmac_gym import CrmacEnv, SlotHistory
        >>> SlotHistory(CrmacEnv("hidden"), slots=3).observation_space.shape  # 8 + 3 × 5
        (23,)
    """

    def __init__(self, env: gym.Env[Any, Any], slots: int = 3) -> None:
        if hasattr(env.unwrapped, "num_envs"):
            raise ValueError("This is a vector env; use VectorSlotHistory or VecSlotHistory.")
        gym.utils.RecordConstructorArgs.__init__(self, slots=slots)
        super().__init__(env)
        self._history = history_for(env, slots, "wrap a CRMAC env")
        self._rows = self._history.blank(1)
        self.observation_space = self._history.widened(env.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, with an empty history.

        Args:
            seed: The seed for the wrapped env.
            options: The options for the wrapped env. An `observation` must have no history.

        Returns:
            The longer observation, and the env's `info`.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self._rows = self._history.blank(1)
        return with_history(observation, self._rows[0]), info

    def step(self, action: object) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Play one slot, and add it to the history.

        Args:
            action: An action of the wrapped env.

        Returns:
            The env's five values, with the longer observation.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        inner: Any = self.env.unwrapped
        decision = inner._decision  # `last_slot` would take ten times as long as the step
        sensing = decision.action_table.time_ms[decision.choices[0]], decision.active, decision.busy
        self._rows = self._history.after(self._rows, *(np.array([x]) for x in sensing))
        return with_history(observation, self._rows[0]), reward, terminated, truncated, info
