"""The native Gymnasium vector env, behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.envs.batch_env import BatchEnv
from crmac_gym.envs.history import history_for, with_history
from crmac_gym.envs.problem import Problem
from crmac_gym.envs.reseeding import warn_of_reseeding
from crmac_gym.envs.resets import draw_future, reset_options, states_to_start_from
from crmac_gym.envs.single import CrmacEnv
from crmac_gym.scenario import ScenarioLike
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import check_count, choose

try:
    from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
    from gymnasium.vector.utils import batch_space
except ImportError:
    raise ImportError(
        f"The native vector env needs Gymnasium 1.1 or later, and this is {gym.__version__}. "
        'Upgrade it, or pass vectorization_mode="sync" to gym.make_vec.'
    ) from None

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}


class CrmacVectorEnv(BatchEnv, VectorEnv[Any, Any, Any]):
    """Many copies of `CrmacEnv`, stepped by one compiled loop. `gym.make_vec` makes this env.

    Args:
        num_envs: The number of copies. They all start and end their episodes together.
        scenario: A `Scenario`, a preset's name, a mapping of fields, or a scenario file's path.
        autoreset_mode: `"next-step"` or `"same-step"`, as text or as Gymnasium's constant.
        render_mode: As for `CrmacEnv`.
        **keywords: Any other argument of `CrmacEnv`.

    Raises:
        ValueError: If an argument is unknown or has a bad value.

    Example:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("crmac_gym:CRMAC-v0", num_envs=1024)
        >>> envs.reset(seed=0)[0].shape
        (1024, 7)
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: object,
    ) -> None:
        self.closed = True  # until it is built, so that deleting a refused env closes nothing
        mode = str(getattr(autoreset_mode, "value", autoreset_mode))
        mode = choose("autoreset_mode", mode.replace("_", "").replace("-", ""), _MODES)
        self._build(Problem.from_keywords(scenario, keywords), num_envs, render_mode)
        self.num_envs, self.render_mode = self._batch.size, self._viewers.render_mode
        self.autoreset_mode = _MODES[mode]  # TorchRL looks here, and Gymnasium in the metadata
        self.metadata = {**CrmacEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = self.problem.action_codec.space()
        self.single_observation_space = self.problem.observation_codec.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._own_generators: list[np.random.Generator] = []
        self._rng_at_reset: np.random.Generator | None = None
        self.closed = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_rng_at_reset" not in state:  # an older pickle
            self._rng_at_reset = self.np_random

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute, as separate envs would give it.

        Args:
            name: Such as `"scenario"`, a scenario field, `"episode"` or `"last_slot"`.

        Returns:
            The value for each env.

        Raises:
            AttributeError: If there is no such attribute.
        """
        if name == "episode":
            return tuple(self.episodes)
        if name == "last_slot":
            return tuple(map(self.last_slot.row, range(self.num_envs)))
        own = f"single_{name}" if name in ("action_space", "observation_space") else name
        if not hasattr(self, own):
            raise AttributeError(
                f"Cannot get {name}: there are no separate envs inside. Pass "
                'vectorization_mode="sync" to gym.make_vec if you need them.'
            )
        return (getattr(self, own),) * self.num_envs

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode in every env.

        Args:
            seed: With one seed, env k plays the k-th episode of a single env with that seed. With a
                list, each env plays what a single env with its own seed would.
            options: `{"episode": ...}` replays one `Episode` in all envs, or a list with one for
                each. `{"observation": ...}` goes on from one observation in all envs, or from a row
                for each. Those rows must be of one slot.

        Returns:
            The first observations, and `info`.

        Raises:
            ValueError: If only some envs are to be reset, or the seeds, episodes or observations
                do not fit.
        """
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise ValueError("reset_mask must be all True: these envs start and end together.")
        episodes, seen = reset_options(options)
        replay = None if episodes is None else self._batch.draws_to_replay(episodes)
        states = None if seen is None else states_to_start_from(self.problem, seen, self.num_envs)
        self._seed(seed)
        self._rng_at_reset = self.np_random
        self._batch.start(self._draw(states) if replay is None else replay, episodes, states)
        self._viewers.follow_start()
        return self._batch.observations(), self._info()

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Play one slot in every env.

        Args:
            actions: One action for each env.

        Returns:
            The observations, the rewards, which episodes have terminated, which have been
            truncated, and `info`.

        Raises:
            ValueError: If an action is not in the action space.
        """
        batch = self._batch
        if batch.ended:
            observations, info = self._reset_after_episode()
            batch.last_step_was_reset = True
            return observations, np.zeros(batch.size), self._all(False), self._all(False), info
        if self._np_random is not self._rng_at_reset and batch.resets:
            warn_of_reseeding()
        rewards = batch.step(actions)
        self._viewers.follow_step(actions)
        observations, info, ended = batch.observations(), self._info(), batch.ended
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = {"final_obs": np.fromiter(observations, object, batch.size), "final_info": info}
            observations, info = self._reset_after_episode()
            info |= self._with_masks(final)
        cut = ended and self.problem.scenario.continuing
        return observations, rewards, self._all(ended and not cut), self._all(cut), info

    def render(self) -> tuple[Any, ...]:
        """Render the slot that was just played.

        Returns:
            A frame for each env, or none without a `render_mode`.
        """
        return self._viewers.render()

    def close_extras(self, **keywords: object) -> None:
        """Close any windows. Gymnasium's `close` calls this.

        Args:
            **keywords: They are not used.
        """
        self._viewers.close()

    def _reset_after_episode(self) -> tuple[Array, dict[str, Any]]:
        """A reset that a step makes, after which `last_slot` can still be read."""
        decisions, result = self._batch.decisions, self.reset()
        self._batch.decisions = decisions
        return result

    def _seed(self, seed: Any) -> None:
        if np.ndim(seed):
            if len(seed) != self.num_envs:
                raise ValueError(f"Got {len(seed)} seeds for {self.num_envs} envs; give one each.")
            kept = self._own_generators or map(np.random.default_rng, [None] * self.num_envs)
            self._own_generators = [
                rng if one is None else np.random.default_rng(check_count("seed", one, low=0))
                for one, rng in zip(seed, kept, strict=True)
            ]
        elif seed is not None:
            super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
            self._own_generators = []

    def _draw(self, states: States | None) -> Array:
        problem, own = self.problem, self._own_generators
        if states is None and own:
            return np.concatenate([problem.draw(rng, 1) for rng in own])
        if states is None:
            return self._batch.redraw(self.np_random)
        if own:
            each = [draw_future(problem, rng, states[i : i + 1]) for i, rng in enumerate(own)]
            return np.concatenate(each)
        return draw_future(problem, self.np_random, states)

    def _all(self, flag: bool) -> Array:
        return np.ones(self.num_envs, dtype=bool) if flag else np.zeros(self.num_envs, dtype=bool)

    def _info(self) -> dict[str, Any]:
        return self._with_masks(self._batch.info())

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        masks = np.ones((len(info), self.num_envs), dtype=bool)
        return info | {f"_{key}": masks[row] for row, key in enumerate(info)}


class VectorSlotHistory(VectorWrapper):
    """`crmac_gym.SlotHistory` for the vector env that `gym.make_vec` makes.

    Args:
        env: A `CrmacVectorEnv` with box observations.
        slots: How many slots to append.

    Raises:
        ValueError: If the env is of another kind, or has other observations.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], slots: int = 3) -> None:
        super().__init__(env)
        self._history = history_for(env, slots, "wrap each of its envs in SlotHistory")
        self._rows = self._history.blank(env.num_envs)
        self.single_observation_space = self._history.widened(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every env, with empty histories.

        Args:
            seed: The seed for the wrapped env.
            options: The options for the wrapped env.

        Returns:
            The longer observations, and the env's `info`.
        """
        observations, info = self.env.reset(seed=seed, options=options)
        self._rows = self._history.blank(self.num_envs)
        return with_history(observations, self._rows), info

    def step(self, actions: object) -> tuple[Array, Any, Any, Any, dict[str, Any]]:
        """Play one slot in every env, and add it to the histories.

        Args:
            actions: One action for each env.

        Returns:
            The env's five values, with the longer observations.
        """
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended, self._rows = self._history.follow(self._rows, self.unwrapped)
        if "final_obs" in info:
            info["final_obs"] = np.fromiter(map(with_history, info["final_obs"], ended), object)
        return with_history(observations, self._rows), rewards, terminated, truncated, info
