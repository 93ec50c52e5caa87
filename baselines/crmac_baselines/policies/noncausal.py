"""Defines the best policy that knows an episode's gains and harvests in advance."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.optima.foresight import foresee, foresight_tables
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.draws import has_edge
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints


class NoncausalPolicy(LookaheadPolicy):
    """Plays the non-causal optimum. `predict` reads the episode from `env`."""

    def __init__(self, problem: Problem) -> None:
        tables = foresight_tables(problem.scenario)
        super().__init__(problem, tables, problem.scenario.price, np.empty((0, 0, 1)))
        self.env: Any = None
        self.bytes_per_slot = 8 * tables.cells[0]
        self._draws, self._played = np.empty(0), np.zeros(1, dtype=np.int64)
        self._in_play: tuple[Any, list[int]] | None = None  # whose episodes `_draws` are

    def obstacle(self) -> str:
        return "the policy reads the episode's future"

    def begin(self, draws: Floats) -> None:
        self._in_play, self._length = None, draws.shape[1] - has_edge(self.problem.scenario)
        if not np.array_equal(draws, self._draws):
            values = foresee(self.tables, draws, self._length)[1]
            self._draws, self.values = draws, values.reshape(-1, values.shape[-1], 1)

    def play_slot(self, batch: Batch) -> Array:
        self._played = np.array([batch.slots_played])
        return super().play_slot(batch)

    def act(self, states: States) -> Ints:
        if len(states) != len(self._draws):
            raise ValueError(
                f"Got {len(states)} observations, and the env plays {len(self._draws)}."
            )
        points, episodes, layout = self._points(states), np.arange(len(states)), states.layout
        played = self._played if self.problem.scenario.continuing else points[:, layout.slots_left]
        slots = np.minimum(played, self._length - 1)
        if self.problem.scenario.pu_correlation:
            slot_before = self.problem.draw_layout.split(self._draws[episodes, slots - 1])
            points[:, layout.pu.start] = slot_before.pu_active
        return self.best_choices(episodes * self._length + slots, points, by_charge=False)

    def _read(self, observation: ArrayLike) -> tuple[States, bool]:
        """Whatever is asked about an observation is asked about the env's episode in play."""
        resets, played = np.array(self._read_env("position")).T
        if self._in_play != (self.env, resets.tolist()):  # reading an episode takes its length
            scenario = self.problem.scenario
            self.begin(np.stack([one.to_draws(scenario) for one in self._read_env("episode")]))
            self._in_play = self.env, resets.tolist()
        self._played = played
        return super()._read(observation)

    def _read_env(self, name: str) -> list[Any]:
        """An attribute of each sub-env."""
        if self.env is None:
            raise ValueError(
                "This policy reads its env's episode: use make_policy('noncausal', env)."
            )
        inner = self.env.unwrapped
        if "envs" in vars(inner):
            return [getattr(env.unwrapped, name) for env in inner.envs]
        return list(inner.get_attr(name)) if hasattr(inner, "get_attr") else [getattr(inner, name)]
