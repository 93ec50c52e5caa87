"""Presents a team's local policies as one model, to go with `team_envs`' one env.

Both then go through the same checks, audit and simulation as any other.
"""

from collections.abc import Mapping

import numpy as np

from crmac_baselines.interop import training_env
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import ModelCaller, blaming_policy
from crmac_baselines.interop.near_ties import MAX_TIE_SHARE
from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.protocols import (
    Batched,
)
from crmac_baselines.interop.team_envs import TeamAsOne
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.policies.compatibility import notes_on_declarations
from crmac_baselines.policies.exploring import EpsilonGreedyTeammate
from crmac_baselines.policies.team_tables import LocalStates, LocalTable, TeamTables
from crmac_baselines.policy import Policy
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.spaces.states import States
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array, Bools


def is_team(policy: object, problem: ProblemLike) -> bool:
    if isinstance(policy, Mapping) and not hasattr(policy, "predict"):  # or it is a table
        return bool(policy) and all(
            callable(one) or hasattr(one, "predict") or hasattr(one, "action_probabilities")
            for one in policy.values()
        )
    return is_team_env(problem)


def is_team_env(env: object) -> bool:
    innermost = getattr(env, "unwrapped", None)  # an old Gymnasium's wrappers warn if asked
    return hasattr(innermost, "possible_agents")


class WrappedTeamEnv(WrappedEnv):
    def __init__(self, copier: EnvCopier) -> None:
        super().__init__(copier)
        scenario = self.problems[0].scenario
        self.codec = TeamCodec(scenario)
        self.users = [LocalStates(self.codec, i) for i in range(scenario.n_users)]

    def forgets_past_episodes(self) -> bool:
        return False  # copies side by side would each have their own turn

    def could_observe(self, observations: Array) -> bool:
        nearest = np.array([own.observations(own.read(observations)) for own in self.users])
        return bool(np.abs(nearest - observations).max(axis=2).min(axis=0).max() <= 1e-5)

    def observe(self, observations: Array) -> Array:
        return self.codec.split(observations)

    def unwrap_actions(self, actions: Batched) -> Batched:
        with blaming_policy():
            return self.codec.join(actions)


class Teammates:
    """Asks each agent's policy about its own observations, from a batch by [state, user, ...]."""

    def __init__(self, policies: object, env: TeamAsOne, deterministic: bool) -> None:
        self._agents, self._turn, agents = env.agents, env.turn, list(env.agents)
        self._made_for = getattr(policies, "problem", None)
        given = policies if isinstance(policies, Mapping) else dict.fromkeys(agents, policies)
        if given.keys() != set(agents):
            raise ValueError(f"Got policies for {list(given)}; give one for each of {agents}.")
        self.callers: list[ModelCaller] = []
        for agent in agents:
            if isinstance(model := given[agent], Policy):
                raise ValueError(
                    "This reference policy is central: it sees every user. Score it on the team "
                    "env's scenario, or make 'best-response', which is local."
                )
            actions, normaliser = env.env.action_space(agent), training_env.own_normaliser(model)
            training_env.check_spaces(model, env.env.observation_space(agent), actions)
            self.callers.append(ModelCaller(model, deterministic, actions, normaliser))
        self.samples = any(caller.samples for caller in self.callers)

    def check_fits(self, wrapped: WrappedTeamEnv) -> list[str]:
        """Refuse a teammate that was made for another env, and note what was filled in."""
        notes = notes_on_declarations(self._made_for, wrapped.problems[0])
        for agent, caller in zip(self._agents, self.callers, strict=True):
            exploring = isinstance(caller.model, EpsilonGreedyTeammate)
            if isinstance(table := caller.model.greedy if exploring else caller.model, LocalTable):
                table.team.check_fits(wrapped.problems[0])
            training_env.check_saved_observations(caller.model, wrapped, bool(caller.preprocessing))
            if caller.preprocessing:
                notes.append(f"Filled in from the training env of {agent}: VecNormalize.")
        return notes

    def predict(
        self, observations: Array, episode_start: Bools, deterministic: bool
    ) -> tuple[Array, bool | None]:
        """Each caller carries its own memory, so the state only says whether any has one."""
        if turn := self._turn:
            action = self.callers[turn.user](observations[:, turn.user], np.array([turn.first]))
            return np.stack([action] * len(self.callers), axis=1), None
        views = zip(self.callers, observations.swapaxes(0, 1), strict=True)
        actions = np.stack([caller(seen.copy(), episode_start) for caller, seen in views], axis=1)
        return actions, any(caller.memory is not None for caller in self.callers) or None


class ForeignTeamPolicy(ForeignPolicy):
    """Exact scores ask each teammate once about each of its own states."""

    def __init__(self, caller: ModelCaller, wrapped: WrappedTeamEnv) -> None:
        super().__init__(caller, wrapped)
        self._codec, self._users = wrapped.codec, wrapped.users
        self._callers: list[ModelCaller] = caller.model.callers
        # One user's flat actions are laid out as a local action is.
        alone = self.problem.scenario.model_copy(update={"n_users": 1})
        self._local_actions = ActionCodec(alone, "discrete")

    def action_chances(self, states: States) -> Array:
        local = self._observe(states)
        probabilities = [self._answers(user, local[:, user]) for user in range(len(self._callers))]
        return self._codec.join_probabilities(np.stack(probabilities, axis=1))

    def tabulated(self) -> Policy:
        tables = []
        for user, own in enumerate(self._users):
            tables.append(np.concatenate([self._answers(user, x) for x in own.all_observations()]))
        return TeamTables(self.problem, tables)

    def obstacle(self) -> str | None:
        """Each must have known probabilities or, asked with nobody before it, a fixed answer."""
        for caller, own in zip(self._callers, self._users, strict=True):
            if not caller.has_probabilities:
                seen = own.observations(np.random.default_rng(0).integers(own.count, size=512))
                first, again = (
                    caller(x.copy(), np.zeros(len(x), bool)) for x in (seen, seen[::-1])
                )
                if np.mean(first != again[::-1]) > MAX_TIE_SHARE:
                    return "a teammate is random, or its answer depends on more than it sees"
        return None

    def _answers(self, user: int, observations: Array) -> Array:
        """A teammate's actions or, if anyone samples, their probabilities."""
        caller, grid, count = self._callers[user], self._codec.grid, len(observations)
        if caller.has_probabilities:
            return caller.probabilities(observations, self._local_actions)
        said = caller(observations, np.zeros(count, dtype=np.bool_))
        with blaming_policy():
            actions: Array = grid.pack(grid.unpack(said, (count,)))
        return np.eye(grid.count)[actions] if self.randomised else actions
