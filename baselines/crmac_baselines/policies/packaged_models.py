"""Makes a `Policy` of the package's own trained networks and teams, which act on observations."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_baselines.policies.team_tables import LocalStates, LocalTable, TeamTables
from crmac_baselines.policy import PackagedModel, Policy
from crmac_baselines.support.packages import is_unmodified_packaged
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array, Floats, Ints


def model_policy(model: object, problem: Problem, keep_spaces: bool) -> Policy | None:
    """The policy of a packaged model or team, or None if it is not one or its spaces do not fit.

    The problem takes on the model's action space, unless `keep_spaces`.
    """
    if isinstance(model, Mapping):
        return _team_policy(model, problem)
    if not (isinstance(model, PackagedModel) and is_unmodified_packaged(model)) or model.local:
        return None
    if not keep_spaces:
        problem = dataclasses.replace(problem, actions=_action_form(model.action_space))
    if not _fits(model, problem.observation_codec.space(), problem.action_codec.space()):
        return None
    return _CentralModelPolicy(problem, model)


def _team_policy(team: Mapping[object, object], problem: Problem) -> Policy | None:
    codec, members = TeamCodec(problem.scenario), []
    if not problem.quantised or team.keys() != set(codec.agents):
        return None
    for agent in codec.agents:
        member = team[agent]
        if not (
            isinstance(member, PackagedModel) and is_unmodified_packaged(member) and member.local
        ):
            return None
        if not _fits(member, codec.observation_space(), codec.grid.space()):
            return None
        if isinstance(member, LocalTable):
            member.team.check_fits(problem)
        members.append(member)
    return _TeamModelPolicy(Problem(problem.scenario, rewards=problem.rewards), members)


def _action_form(space: spaces.Space[Any]) -> str:
    if isinstance(space, spaces.Box):
        return "box"
    return "discrete" if isinstance(space, spaces.Discrete) else "multidiscrete"


def _fits(
    model: PackagedModel, observations: spaces.Space[Any], actions: spaces.Space[Any]
) -> bool:
    """Every packaged model takes a box. The unquantised env's differs only in its bounds."""
    is_box = isinstance(observations, spaces.Box)
    same_shape = model.observation_space.shape == observations.shape
    return is_box and same_shape and model.action_space == actions


class _CentralModelPolicy(Policy):
    def __init__(self, problem: Problem, model: PackagedModel) -> None:
        super().__init__(problem)
        self._model, self.recurrent = model, model.recurrent
        self._memory: Array | None = None

    def begin(self, draws: Floats) -> None:
        self._memory = None

    def act(self, states: States) -> Ints:
        return self.problem.action_codec.decode(self._actions(states), (len(states),))

    def play_slot(self, batch: Batch) -> Array:
        actions = self._actions(batch.states)  # which the unquantised env takes as they are
        batch.step(actions)
        return actions

    def _actions(self, states: States) -> Array:
        observations = self.problem.observation_codec.encode(states.rows)
        actions, self._memory = self._model.predict(observations, self._memory)
        return actions


class _TeamModelPolicy(Policy):
    def __init__(self, problem: Problem, members: Sequence[PackagedModel]) -> None:
        super().__init__(problem)
        self._members, self._codec = members, TeamCodec(problem.scenario)

    def act(self, states: States) -> Ints:
        views = self._codec.split(self.problem.observation_codec.encode(states.rows))
        actions = [member.predict(views[:, user])[0] for user, member in enumerate(self._members)]
        return self._codec.join(np.stack(actions, axis=1))

    def tabulated(self) -> Policy:
        tables = []
        for user, member in enumerate(self._members):
            states = LocalStates(self._codec, user)
            tables.append(np.concatenate([member.predict(x)[0] for x in states.all_observations()]))
        return TeamTables(self.problem, tables)
