"""Local policies in a PettingZoo env, as one model in one Gymnasium env.

Both then go through the same checks, audit and simulation as any other.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from crmac_baselines.adapters.asking import Asker, blaming_policy
from crmac_baselines.adapters.chances import chances_of, has_chances
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.wrappers import Wrapping, preprocess
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.team_policy import LocalStates, LocalTable, TeamTables
from crmac_baselines.unwrapping import ProblemLike, as_problem, is_env, layers_of
from crmac_gym import Scenario
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array, Bools

_STATES_AT_A_TIME = 16_384
_MOST_TIES = 0.005  # the share of answers that float32's rounding may tip


def is_team(policy: Any, problem: ProblemLike) -> bool:
    innermost = getattr(problem, "unwrapped", None)  # an old Gymnasium's wrappers warn if asked
    return isinstance(policy, Mapping) or hasattr(innermost, "possible_agents")


def _is_parallel(env: Any) -> bool:
    # RLlib's multi-agent envs have `possible_agents` too, but their spaces are no methods.
    return (
        hasattr(env, "possible_agents")
        and callable(getattr(env, "action_space", None))
        and not hasattr(env, "agent_iter")
    )


class TeamAsOne(gym.Env[Any, Any]):
    """A parallel env with its agents' observations and actions stacked, and their mean reward."""

    def __init__(self, problem: ProblemLike) -> None:
        if not is_env(problem):
            from crmac_gym.team_v0 import parallel_env

            resolved = as_problem(problem)
            kept = {name: resolved.forms[name] for name in ("rewards", "quantised", "episodes")}
            problem = parallel_env(resolved.scenario, **kept)
        if not _is_parallel(problem):
            raise ValueError(
                "Local policies are scored on crmac_gym.team_v0.parallel_env(...) or its scenario, "
                "not on a central or turn-by-turn env, or on another library's wrapper."
            )
        self.env, self.agents = problem, list(problem.possible_agents)
        for kind in ("observation_space", "action_space"):
            first, *others = map(getattr(problem, kind), self.agents)
            if any(space != first for space in others) or first.shape is None:
                raise ValueError(f"Cannot play this team: give all agents one array {kind}.")
            setattr(self, kind, batch_space(first, len(self.agents)))

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._stacked(self.env.reset(seed=seed, options=options)[0]), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        *results, _ = self.env.step(dict(zip(self.agents, action, strict=True)))
        observations, rewards, terminated, truncated = map(self._stacked, results)
        return (
            observations,
            float(rewards.mean()),
            bool(terminated.any()),
            bool(truncated.any()),
            {},
        )

    def _stacked(self, by_agent: Mapping[str, Any]) -> Array:
        return np.array([by_agent[agent] for agent in self.agents])


class TeamWrapping(Wrapping):
    def __init__(self, env: TeamAsOne) -> None:
        super().__init__(env)
        self.codec = TeamCodec(self.problems[0].scenario)

    def observe(self, observations: Array) -> Array:
        return self.codec.split(observations)

    def unwrap_actions(self, actions: Any) -> Any:
        with blaming_policy():
            return self.codec.join(actions)


class Teammates:
    """Asks each agent's policy about its own observations, from a batch by [state, user, ...]."""

    def __init__(self, policies: Any, env: TeamAsOne, deterministic: bool) -> None:
        given = policies if isinstance(policies, Mapping) else dict.fromkeys(env.agents, policies)
        if given.keys() != set(env.agents):
            raise ValueError(f"Got policies for {list(given)}; give one for each of {env.agents}.")
        self.askers, self.notes, problem = [], [], as_problem(env)
        bare = len(layers_of(env.env)) == 2  # the team env, and the central one inside it
        for agent in env.agents:
            _check_local(model := given[agent], agent, env.env)
            if isinstance(model, LocalTable):
                model.team.check_fits(problem)
            normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
            preprocessing = [normaliser] if normaliser is not None and normaliser.norm_obs else []
            if bare:
                _check_saved_observations(model, bool(preprocessing), problem.scenario)
            self.notes += [f"Filled in from the training env of {agent}: VecNormalize."] * len(
                preprocessing
            )
            self.askers.append(
                Asker(model, deterministic, env.env.action_space(agent), preprocessing)
            )

    def predict(
        self, observations: Array, state: Any, episode_start: Bools, deterministic: bool
    ) -> tuple[Array, Any]:
        actions, count = [], len(observations)
        for user, asker in enumerate(self.askers):
            asker.memory = state[user] if state else None
            actions.append(_one_each(asker(observations[:, user].copy(), episode_start), count))
        memories = [asker.memory for asker in self.askers]
        return np.stack(actions, axis=1), memories if any(x is not None for x in memories) else None


class TeamPolicy(ForeignPolicy):
    """Exact scores ask each teammate once about each of its own states."""

    def __init__(self, asker: Asker, wrapping: TeamWrapping) -> None:
        super().__init__(asker, wrapping.problems[0], wrapping)
        self._codec, self._askers = wrapping.codec, asker.model.askers
        # One user's flat actions are laid out as a local action is.
        alone = self.problem.scenario.model_copy(update={"n_users": 1})
        self._local_actions = ActionCodec(alone, "discrete")

    def action_chances(self, states: Any) -> Array:
        local = self._observe(states)
        chances = [self._answers(user, local[:, user]) for user in range(len(self._askers))]
        return self._codec.join_chances(np.stack(chances, axis=1))

    def tabulated(self) -> Policy:
        tables = []
        for user in range(len(self._askers)):
            own = LocalStates(self._codec, self.problem.scenario, user)
            pieces = np.array_split(np.arange(own.count), -(-own.count // _STATES_AT_A_TIME))
            tables.append(
                np.concatenate([self._answers(user, own.observations(x)) for x in pieces])
            )
        return TeamTables(self.problem, tables)

    def obstacle(self) -> str | None:
        if reason := super().obstacle():
            return reason
        return None if self._has_chances() else "a teammate's answer depends on more than it sees"

    def _has_chances(self) -> bool:
        return all(
            (asker.samples and has_chances(asker.model)) or self._steady(asker)
            for asker in self._askers
        )

    def _steady(self, asker: Asker) -> bool:
        """Whether a teammate, asked with nobody before it, is a function of its observation."""
        own = LocalStates(self._codec, self.problem.scenario, self._askers.index(asker))
        seen = own.observations(np.random.default_rng(0).integers(own.count, size=512))
        starts = np.zeros(len(seen), dtype=np.bool_)
        with borrowed(asker.model):
            first, again = (np.asarray(asker(x.copy(), starts)) for x in (seen, seen[::-1]))
        return len(first) == len(seen) and np.mean(first != again[::-1]) <= _MOST_TIES

    def _answers(self, user: int, observations: Array) -> Array:
        """A teammate's actions or, if anyone samples, their chances."""
        asker, grid, count = self._askers[user], self._codec.grid, len(observations)
        if asker.samples and has_chances(asker.model):
            return chances_of(
                asker.model, preprocess(asker.preprocessing, observations), self._local_actions
            )
        said = _one_each(asker(observations, np.zeros(count, dtype=np.bool_)), count)
        with blaming_policy():
            actions = grid.pack(grid.unpack(said, (count,)))
        return np.eye(grid.count)[actions] if self.randomised else actions


def _one_each(actions: Any, count: int) -> Array:
    array = np.asarray(actions)
    if array.shape[:1] != (count,):
        raise ValueError(
            f"A local policy gave actions of shape {array.shape} for {count} observations; it must "
            "map a batch of one user's observations to one action for each."
        )
    return array[:, 0] if array.shape == (count, 1) else array


def _check_local(policy: Any, agent: str, env: Any) -> None:
    if isinstance(policy, Policy):
        raise ValueError(
            "This reference policy is central: it sees every user. Score it on the team env's "
            "scenario, or make 'best-response', which is local."
        )
    for kind in ("observation_space", "action_space"):
        own, offered = getattr(policy, kind, None), getattr(env, kind)(agent)
        boxes = isinstance(own, gym.spaces.Box) and own.shape == offered.shape
        if isinstance(own, gym.Space) and not boxes and own != offered:
            raise ValueError(f"The policy's {kind} is {own}, and that of {agent} is {offered}.")


def _check_saved_observations(model: Any, normalised: bool, scenario: Scenario) -> None:
    """A Stable-Baselines3 model keeps its last observations, which betray any wrapper."""
    last = getattr(model, "_last_original_obs" if normalised else "_last_obs", None)
    if last is None:
        return
    codec = TeamCodec(scenario)
    users = (LocalStates(codec, scenario, user) for user in range(scenario.n_users))
    gaps = [np.abs(own.observations(own.read(last)) - last).max(axis=1) for own in users]
    if np.min(gaps, axis=0).max() > 1e-5:
        raise ValueError(
            "The model was trained on observations that this team never gets: behind VecNormalize "
            "or an observation wrapper, or on another scenario. Pass a function that prepares "
            "them as in training and calls model.predict(obs, deterministic=True)[0]."
        )
