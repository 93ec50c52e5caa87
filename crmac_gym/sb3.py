"""A Stable-Baselines3 `VecEnv` on the batched core. It needs the `train` extra."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from crmac_gym.envs.batch import INFO_KEYS
from crmac_gym.envs.batch_env import BatchEnv
from crmac_gym.envs.history import history_for, with_history
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.reseeding import warn_of_reseeding
from crmac_gym.envs.resets import draw_future, reset_options, states_to_start_from
from crmac_gym.model.episode import Episode
from crmac_gym.scenario import ScenarioLike
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array

__all__ = ["CrmacVecEnv", "VecSlotHistory"]


class CrmacVecEnv(BatchEnv, VecEnv):
    """Many copies of `CrmacEnv` as a Stable-Baselines3 `VecEnv`, stepped by one compiled loop.

    It resets in the step that ends an episode, and puts `terminal_observation` in each info. Wrap
    it in `VecMonitor` to see episode returns in the training log.

    Args:
        num_envs: The number of copies. They all start and end their episodes together.
        scenario: A `Scenario`, a preset's name, a mapping of fields, or a scenario file's path.
        render_mode: As for `CrmacEnv`.
        **keywords: Any other argument of `CrmacEnv`.

    Raises:
        ValueError: If an argument is unknown or has a bad value.

    Example:
        >>> from crmac_gym.sb3 import CrmacVecEnv
        >>> CrmacVecEnv(256, "small").reset().shape
        (256, 7)
    """

    _rng_at_reset: object = None  # an `np_random` that a user has set; this env never draws from it

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        render_mode: str | None = None,
        **keywords: object,
    ) -> None:
        problem = Problem.from_keywords(scenario, keywords)
        self._build(problem, num_envs, render_mode)
        self._rng = np.random.default_rng()
        self.render_mode = self._viewers.render_mode
        spaces = problem.observation_codec.space(), problem.action_codec.space()
        super().__init__(self._batch.size, *spaces)

    def reset(self) -> Array:
        """Start an episode in every env, with what `seed` and `set_options` were given.

        Returns:
            The first observations.
        """
        episodes, seen = zip(*map(reset_options, self._options), strict=True)
        draws = self._batch.draws_to_replay(episodes) if any(episodes) else None
        states = self._states_of(seen)
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        self._rng_at_reset = getattr(self, "np_random", None)
        if states is not None:
            return self._start(draw_future(self.problem, self._rng, states), states=states)
        return self._start(draws, None if draws is None else episodes)

    def step_async(self, actions: Array) -> None:
        """Keep the actions that `step_wait` will play.

        Args:
            actions: One action for each env.
        """
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one slot in every env.

        Returns:
            The observations, the rewards, which episodes have ended, and each env's `info`.

        Raises:
            ValueError: If an action is not in the action space.
        """
        new_rng = getattr(self, "np_random", None) is not self._rng_at_reset
        if (new_rng or self._seeds[0] is not None) and self._batch.resets:
            warn_of_reseeding()
        rewards = self._batch.step(self._actions).astype(np.float32)
        self._viewers.follow_step(self._actions)
        observations, infos, ended = self._batch.observations(), self._infos(), self._batch.ended
        if ended:
            for info, observation in zip(infos, observations, strict=True):
                info["terminal_observation"] = observation
                info["TimeLimit.truncated"] = self.scenario.continuing
            decisions, observations = self._batch.decisions, self._start()
            self._batch.decisions = decisions  # so that `last_slot` can still be read
        return observations, rewards, np.full(self.num_envs, ended), infos

    def get_images(self) -> Sequence[Array | None]:
        """Render the slot that was just played.

        Returns:
            A frame for each env, or none without a `render_mode`.
        """
        return self._viewers.render()

    def close(self) -> None:
        """Close any windows."""
        self._viewers.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Read an attribute, as separate envs would give it.

        Args:
            attr_name: Such as `"scenario"`, a scenario field, `"episode"` or `"last_slot"`.
            indices: The envs to read. If None, all are read.

        Returns:
            The value for each of those envs.
        """
        if attr_name == "episode":
            episodes = self.episodes
            return [episodes[index] for index in self._get_indices(indices)]
        if attr_name == "last_slot":
            return list(map(self.last_slot.row, self._get_indices(indices)))
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Raise an error, because a live env cannot be changed.

        Args:
            attr_name: The attribute, which the error names.
            value: It is not used.
            indices: It is not used.

        Raises:
            AttributeError: Always.
        """
        raise AttributeError(f"Cannot set {attr_name}: scenarios are frozen, so make a new env.")

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **keywords: object
    ) -> list[Any]:
        """Call `render`, the only method that can be called for each env.

        Args:
            method_name: It must be `"render"`.
            *args: They are not used.
            indices: The envs to render. If None, all are rendered.
            **keywords: They are not used.

        Returns:
            A frame for each of those envs, or none without a `render_mode`.

        Raises:
            AttributeError: For any other method, since there are no separate envs inside.
        """
        if method_name != "render":
            raise AttributeError(
                f"Cannot call {method_name}: there are no separate envs inside. "
                "Use make_vec_env('CRMAC-v0') if you need them."
            )
        frames = self._viewers.render()
        return [frames[index] for index in self._get_indices(indices)] if frames else []

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """Say whether the envs inside have a Gymnasium wrapper, which they never do.

        Args:
            wrapper_class: The wrapper to look for.
            indices: The envs to ask about. If None, it is all of them.

        Returns:
            False for each of those envs.
        """
        return [False for _ in self._get_indices(indices)]

    def _states_of(self, seen: Sequence[Any]) -> States | None:
        """`set_options` gives each env its own observation, or else all envs' rows."""
        if all(one is None for one in seen):
            return None
        if any(one is None for one in seen):
            raise ValueError("These envs start and end together, so give each an observation.")
        has_rows = np.ndim(seen[0]) > len(self.problem.observation_codec.grid.shape)
        return states_to_start_from(self.problem, seen[0] if has_rows else seen, self.num_envs)

    def _start(
        self,
        draws: Array | None = None,
        episodes: Sequence[Episode] | None = None,
        states: States | None = None,
    ) -> Array:
        draws = self._batch.redraw(self._rng) if draws is None else draws
        self._batch.start(draws, episodes, states)
        self._viewers.follow_start()
        self.reset_infos = self._infos()
        return self._batch.observations()

    def _infos(self) -> list[dict[str, Any]]:
        rows = np.column_stack(list(self._batch.info().values())).tolist()
        return [dict(zip(INFO_KEYS, row)) for row in rows]  # noqa: B905 (strict is slow)


class VecSlotHistory(VecEnvWrapper):
    """`crmac_gym.SlotHistory` for a `CrmacVecEnv`.

    Args:
        venv: A `CrmacVecEnv` with box observations.
        slots: How many slots to append.

    Raises:
        ValueError: If the env is of another kind, or has other observations.
    """

    def __init__(self, venv: VecEnv, slots: int = 3) -> None:
        self._history = history_for(venv, slots, "wrap each of its envs in SlotHistory")
        self._rows = self._history.blank(venv.num_envs)
        super().__init__(venv, self._history.widened(venv.observation_space))

    def reset(self) -> Array:
        """Start an episode in every env, with empty histories.

        Returns:
            The longer observations.
        """
        self._rows = self._history.blank(self.num_envs)
        return with_history(np.asarray(self.venv.reset()), self._rows)

    def step_wait(self) -> VecEnvStepReturn:
        """Play one slot in every env, and add it to the histories.

        Returns:
            The env's four values, with the longer observations.
        """
        observations, rewards, ended, infos = self.venv.step_wait()
        last, self._rows = self._history.follow(self._rows, self.unwrapped)
        for row in np.flatnonzero(ended):
            info = infos[row]
            info["terminal_observation"] = with_history(info["terminal_observation"], last[row])
        return with_history(np.asarray(observations), self._rows), rewards, ended, infos
