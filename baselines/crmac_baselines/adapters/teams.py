"""Local policies in a PettingZoo env, as one model in one Gymnasium env.

Both then go through the same checks, audit and simulation as any other.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crmac_baselines.adapters import training_env
from crmac_baselines.adapters.asking import Asker, blaming_policy
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.team_envs import TeamAsOne
from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.support.env_copies import Copier
from crmac_baselines.team_policy import LocalStates, LocalTable, TeamTables
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array, Bools

_STATES_AT_A_TIME = 16_384
_MOST_TIES = 0.005  # the share of answers that float32's rounding may tip


def is_team(policy: Any, problem: ProblemLike) -> bool:
    innermost = getattr(problem, "unwrapped", None)  # an old Gymnasium's wrappers warn if asked
    if isinstance(policy, Mapping) and not hasattr(policy, "predict"):  # or it is a table
        return bool(policy) and all(
            callable(one) or hasattr(one, "predict") for one in policy.values()
        )
    return hasattr(innermost, "possible_agents")


class TeamWrapping(Wrapping):
    def __init__(self, copier: Copier) -> None:
        super().__init__(copier)
        scenario = self.problems[0].scenario
        self.codec = TeamCodec(scenario)
        self.users = [LocalStates(self.codec, scenario, i) for i in range(scenario.n_users)]

    def forgets(self) -> bool:
        return False  # copies side by side would each have their own turn

    def could_show(self, observations: Array) -> bool:
        nearest = np.array([own.observations(own.read(observations)) for own in self.users])
        return bool(np.abs(nearest - observations).max(axis=2).min(axis=0).max() <= 1e-5)

    def observe(self, observations: Array) -> Array:
        return self.codec.split(observations)

    def unwrap_actions(self, actions: Any) -> Any:
        with blaming_policy():
            return self.codec.join(actions)


class Teammates:
    """Asks each agent's policy about its own observations, from a batch by [state, user, ...]."""

    def __init__(self, policies: Any, env: TeamAsOne, deterministic: bool) -> None:
        self._agents, self._turn, agents = env.agents, env.turn, list(env.agents)
        given = policies if isinstance(policies, Mapping) else dict.fromkeys(agents, policies)
        if given.keys() != set(agents):
            raise ValueError(f"Got policies for {list(given)}; give one for each of {agents}.")
        self.askers: list[Asker] = []
        for agent in agents:
            if isinstance(model := given[agent], Policy):
                raise ValueError(
                    "This reference policy is central: it sees every user. Score it on the team "
                    "env's scenario, or make 'best-response', which is local."
                )
            actions, normaliser = env.env.action_space(agent), training_env.own_normaliser(model)
            training_env.check_spaces(model, env.env.observation_space(agent), actions)
            self.askers.append(Asker(model, deterministic, actions, normaliser))
        self.samples = any(asker.samples for asker in self.askers)

    def fit(self, wrapping: TeamWrapping) -> list[str]:
        """Refuse a teammate that was made for another env, and note what was filled in."""
        notes = []
        for agent, asker in zip(self._agents, self.askers, strict=True):
            if isinstance(asker.model, LocalTable):
                asker.model.team.check_fits(wrapping.problems[0])
            training_env.check_saved_observations(asker.model, wrapping, bool(asker.preprocessing))
            if asker.preprocessing:
                notes.append(f"Filled in from the training env of {agent}: VecNormalize.")
        return notes

    def predict(
        self, observations: Array, episode_start: Bools, deterministic: bool
    ) -> tuple[Array, bool | None]:
        """Each asker carries its own memory, so the state only says whether any has one."""
        if turn := self._turn:
            action = self.askers[turn.user](observations[:, turn.user], np.array([turn.first]))
            return np.stack([action] * len(self.askers), axis=1), None
        views = zip(self.askers, observations.swapaxes(0, 1), strict=True)
        actions = np.stack([asker(seen.copy(), episode_start) for asker, seen in views], axis=1)
        return actions, any(asker.memory is not None for asker in self.askers) or None


class TeamPolicy(ForeignPolicy):
    """Exact scores ask each teammate once about each of its own states."""

    def __init__(self, asker: Asker, wrapping: TeamWrapping) -> None:
        super().__init__(asker, wrapping)
        self._codec, self._users = wrapping.codec, wrapping.users
        self._askers: list[Asker] = asker.model.askers
        # One user's flat actions are laid out as a local action is.
        alone = self.problem.scenario.model_copy(update={"n_users": 1})
        self._local_actions = ActionCodec(alone, "discrete")

    def action_chances(self, states: Any) -> Array:
        local = self._observe(states)
        chances = [self._answers(user, local[:, user]) for user in range(len(self._askers))]
        return self._codec.join_chances(np.stack(chances, axis=1))

    def tabulated(self) -> Policy:
        tables = []
        for user, own in enumerate(self._users):
            pieces = np.array_split(np.arange(own.count), -(-own.count // _STATES_AT_A_TIME))
            tables.append(
                np.concatenate([self._answers(user, own.observations(x)) for x in pieces])
            )
        return TeamTables(self.problem, tables)

    def obstacle(self) -> str | None:
        """Each must have known chances or, asked with nobody before it, a fixed answer."""
        for asker, own in zip(self._askers, self._users, strict=True):
            if not asker.has_chances:
                seen = own.observations(np.random.default_rng(0).integers(own.count, size=512))
                first, again = (asker(x.copy(), np.zeros(len(x), bool)) for x in (seen, seen[::-1]))
                if np.mean(first != again[::-1]) > _MOST_TIES:
                    return "a teammate is random, or its answer depends on more than it sees"
        return None

    def _answers(self, user: int, observations: Array) -> Array:
        """A teammate's actions or, if anyone samples, their chances."""
        asker, grid, count = self._askers[user], self._codec.grid, len(observations)
        if asker.has_chances:
            return asker.chances(observations, self._local_actions)
        said = asker(observations, np.zeros(count, dtype=np.bool_))
        with blaming_policy():
            actions: Array = grid.pack(grid.unpack(said, (count,)))
        return np.eye(grid.count)[actions] if self.randomised else actions
