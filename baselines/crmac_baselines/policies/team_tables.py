"""Stores a team's local policies as tables, which together are one central Markov policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from crmac_baselines.policy import PackagedModel, Policy, one_hot
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array, Floats, Ints

_STATES_AT_A_TIME = 16_384


class LocalStates:
    """One user's states, numbered in C order by the entries of its `"multidiscrete"` view."""

    def __init__(self, codec: TeamCodec, user: int) -> None:
        self._central, self.entries = codec.central, codec.entries[user]
        self.shape = codec.central.layout.table_shape(self.entries)
        self.count = math.prod(self.shape)

    def numbers(self, points: Ints) -> Ints:
        """For central grid points. An episode's end counts as its last slot."""
        return np.asarray(
            np.ravel_multi_index(tuple(points[:, self.entries].T), self.shape, "clip")
        )

    def observations(self, numbers: Ints) -> Array:
        points = self._central_rows(np.column_stack(np.unravel_index(numbers, self.shape)))
        return self._central.encode(self._central.states_at(points).rows)[:, self.entries]

    def all_observations(self) -> Iterator[Array]:
        """The observation of every state, in order and in batches."""
        batches = -(-self.count // _STATES_AT_A_TIME)
        return map(self.observations, np.array_split(np.arange(self.count), batches))

    def checked(self, observations: Any) -> tuple[Array, bool]:
        return self._central.checked(observations, entries=self.entries)

    def read(self, observations: Array) -> Ints:
        """The number of the state nearest to each local observation."""
        states = self._central.decode(self._central_rows(observations), len(observations))
        return self.numbers(self._central.grid_points(states.rows))

    def _central_rows(self, local: Array) -> Array:
        rows = np.zeros((len(local), *self._central.grid.shape), dtype=local.dtype)
        rows[:, self.entries] = local
        return rows


class TeamTables(Policy):
    """`tables[user][state]` is a local action or, if `randomised`, each one's probability."""

    def __init__(self, problem: Problem, tables: list[Array]) -> None:
        super().__init__(problem)
        self.tables, self.randomised = tables, tables[0].ndim == 2
        self._codec = TeamCodec(problem.scenario)
        self._locals = [LocalStates(self._codec, i) for i in range(len(tables))]

    def act(self, states: States) -> Ints:
        return self._codec.join(self._looked_up(states))

    def action_chances(self, states: States) -> Array:
        return self._codec.join_probabilities(self._looked_up(states))

    def by_agent(self) -> dict[str, LocalTable]:
        users = zip(self._codec.agents, self._locals, self.tables, strict=True)
        return {agent: LocalTable(self, own, table) for agent, own, table in users}

    def _looked_up(self, states: States) -> Array:
        points = self._codec.central.grid_points(states.rows)
        pairs = zip(self.tables, self._locals, strict=True)
        return np.stack([table[own.numbers(points)] for table, own in pairs], axis=1)


class LocalTable(PackagedModel):
    """One user's policy in a team env."""

    local = True

    def __init__(self, team: TeamTables, states: LocalStates, table: Ints) -> None:
        self.team, codec = team, TeamCodec(team.problem.scenario)
        self.observation_space, self.action_space = codec.observation_space(), codec.grid.space()
        self.table, self._states = table, states

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """Actions for one observation or a batch, with Stable-Baselines3's signature."""
        batch, single = self._states.checked(observation)
        actions = self.table[self._states.read(batch)]
        return (actions[0, ...] if single else actions), None

    def action_probabilities(self, observation: Any) -> Floats:
        """1 for the action that `predict` gives, and 0 for the other local actions."""
        return one_hot(self.predict(observation)[0], self.action_count)

    @property
    def action_count(self) -> int:
        return TeamCodec(self.team.problem.scenario).grid.count
