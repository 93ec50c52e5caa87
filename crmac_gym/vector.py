"""The native Gymnasium vector env, behind `gym.make_vec`."""

from typing import Any

import gymnasium as gym
import numpy as np

from crmac_gym.batch import Batch
from crmac_gym.env import CrmacEnv
from crmac_gym.episode import Episode
from crmac_gym.frozen import with_frozen_fields
from crmac_gym.problem import Problem, episode_option
from crmac_gym.scenario import Scenario, ScenarioLike
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import choose
from crmac_gym.viewers import Viewers

try:
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError:
    raise ImportError(
        f"The native vector env needs Gymnasium 1.1 or later, and this is {gym.__version__}. "
        'Upgrade it, or pass vectorization_mode="sync" to gym.make_vec.'
    ) from None

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}


@with_frozen_fields
class CrmacVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `CrmacEnv`, stepped by one compiled loop.

    It takes that env's arguments, and `autoreset_mode`: next-step (the default) or same-step.
    `reset(options={"episode": ...})` replays one `Episode` in all envs, or a list with one each.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        mode = str(getattr(autoreset_mode, "value", autoreset_mode))
        mode = choose("autoreset_mode", mode.replace("_", "").replace("-", ""), _MODES)
        self.problem = Problem.from_keywords(scenario, keywords)
        self._batch = Batch(self.problem, num_envs)
        self._viewers = Viewers(self._batch, render_mode)
        self.num_envs, self.render_mode = self._batch.size, self._viewers.render_mode
        self.autoreset_mode = _MODES[mode]  # TorchRL looks here, and Gymnasium in the metadata
        self.metadata = {**CrmacEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = self.problem.action_codec.space()
        self.single_observation_space = self.problem.observation_codec.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def scenario(self) -> Scenario:
        return self.problem.scenario

    @property
    def episodes(self) -> list[Episode]:
        """The randomness of each episode in play."""
        return self._batch.episodes

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise ValueError("reset_mask must be all True: these envs start and end together.")
        episodes = episode_option(options)
        replay = None if episodes is None else self._batch.draws_to_replay(episodes)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._batch.start(self._batch.draw(self.np_random) if replay is None else replay)
        self._viewers.follow_start()
        return self._batch.observations(), self._info()

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        batch = self._batch
        if batch.ended:
            observations, info = self.reset()
            return observations, np.zeros(batch.size), self._all(False), self._all(False), info
        rewards = batch.step(actions)
        self._viewers.follow_step(actions)
        observations, info, ended = batch.observations(), self._info(), batch.ended
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = {"final_obs": np.fromiter(observations, object, batch.size), "final_info": info}
            observations, info = self.reset()
            info |= self._with_masks(final)
        return observations, rewards, self._all(ended), self._all(False), info

    def render(self) -> tuple[Any, ...]:
        return self._viewers.render()

    def close_extras(self, **keywords: Any) -> None:
        self._viewers.close()

    def _all(self, flag: bool) -> Array:
        return np.full(self.num_envs, flag)

    def _info(self) -> dict[str, Any]:
        return self._with_masks(self._batch.info())

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        return info | {f"_{key}": self._all(True) for key in info}
