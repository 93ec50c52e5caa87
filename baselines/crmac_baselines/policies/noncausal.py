"""The best controller that knows an episode's gains and harvests, but not the PU or detectors."""

from typing import Any

import numpy as np

from crmac_baselines.bounds.foresight import foresee
from crmac_baselines.policy import Policy
from crmac_baselines.solver.lookahead import best_choices
from crmac_baselines.solver.tables import Tables
from crmac_baselines.unwrapping import layers_of
from crmac_gym.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints


class NoncausalPolicy(Policy):
    """Plays the non-causal optimum. `predict` reads the episode from `env`."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        super().__init__(problem)
        self._tables, self._draws = tables, np.empty(0)
        self.env: Any = None
        self.bytes_per_episode = 8 * problem.scenario.horizon * len(tables.batteries)

    def obstacle(self) -> str:
        return "the policy reads the episode's future"

    def begin(self, draws: Floats) -> None:
        if not np.array_equal(draws, self._draws):
            self._draws, self._values = draws, foresee(self._tables, draws)[1]

    def act(self, states: States) -> Ints:
        episodes, horizon, batteries = self._values.shape
        if len(states) != episodes:
            raise ValueError(f"Got {len(states)} observations, and the env plays {episodes}.")
        points = self.problem.observation_codec.grid_points(states.rows)
        rows = np.arange(episodes) * horizon + np.minimum(points[:, 0], horizon - 1)
        values, price = self._values.reshape(-1, batteries), self.problem.scenario.price
        return best_choices(self._tables, price, values, rows, points, by_charge=False)

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[Array, None]:
        self.begin(np.stack([episode.to_draws() for episode in self._episodes_in_play()]))
        return super().predict(observation)

    def _episodes_in_play(self) -> list[Any]:
        if self.env is None:
            raise ValueError(
                "This policy reads its env's episode: use make_policy('noncausal', env)."
            )
        for layer in layers_of(self.env):
            if "envs" in vars(layer):
                return [env.unwrapped.episode for env in layer.envs]
        if hasattr(layer, "episodes"):
            return list(layer.episodes)
        return [layer.episode] if hasattr(layer, "episode") else list(layer.get_attr("episode"))
