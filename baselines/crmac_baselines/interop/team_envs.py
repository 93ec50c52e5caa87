"""Presents a PettingZoo env as one Gymnasium env, so that it is scored like any other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from crmac_baselines.interop.protocols import (
    Batched,
    ParallelTeamEnv,
    TeamEnv,
    TurnByTurnTeamEnv,
)
from crmac_baselines.support.problem_like import ProblemLike, is_env, scenario_problem
from crmac_gym.support.arrays import Array


@dataclass
class Turn:
    """Which agent acts next, and whether for the first time in its episode."""

    user: int = 0
    first: bool = True


class TeamAsOne(gym.Env[Any, Any]):
    """A parallel env with its agents' observations and actions stacked, and their mean reward."""

    turn: Turn | None = None

    def __init__(self, env: TeamEnv) -> None:
        # RLlib's multi-agent envs have `possible_agents` too, but their spaces are no methods.
        if not (hasattr(env, "possible_agents") and callable(env.action_space)):
            raise ValueError(
                "Local policies are scored on crmac_gym.team_v0.parallel_env(...) or its scenario, "
                "not on a central env, or on another library's wrapper."
            )
        self.env, self.agents = env, tuple(env.possible_agents)
        for kind in ("observation_space", "action_space"):
            first, *others = map(getattr(env, kind), self.agents)
            if any(space != first for space in others) or first.shape is None:
                raise ValueError(f"Cannot play this team: give all agents one array {kind}.")
            setattr(self, kind, batch_space(first, len(self.agents)))

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[Array, dict[str, object]]:
        return self._stacked(
            cast(ParallelTeamEnv, self.env).reset(seed=seed, options=options)[0]
        ), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, object]]:
        *results, _ = cast(ParallelTeamEnv, self.env).step(
            dict(zip(self.agents, action, strict=True))
        )
        observations, rewards, terminated, truncated = map(self._stacked, results)
        return (
            observations,
            float(rewards.mean()),
            bool(terminated.any()),
            bool(truncated.any()),
            {},
        )

    def _stacked(self, by_agent: Mapping[str, object]) -> Array:
        return np.array([by_agent[agent] for agent in self.agents])


class TeamInTurns(TeamAsOne):
    """A turn-by-turn env, played as an `agent_iter` loop would: a step is one agent's turn.

    All rows show that agent's observation.
    """

    env: TurnByTurnTeamEnv
    turn: Turn

    def __init__(self, env: TeamEnv) -> None:
        super().__init__(env)
        self.turn = Turn()

    def reset(
        self, *, seed: int | None = None, options: object = None
    ) -> tuple[Batched, dict[str, object]]:
        self.env.reset(seed=seed, options=options)
        self._waiting = set(self.agents)
        return self._next_turn()[0], {}

    def step(self, action: Array) -> tuple[Batched, float, bool, bool, dict[str, object]]:
        self.env.step(action[self.turn.user])
        observations, paid = self._next_turn()
        return observations, paid / len(self.agents), not self.env.agents, False, {}

    def _next_turn(self) -> tuple[Array | None, float]:
        paid = 0.0
        while self.env.agents:
            agent = self.env.agent_selection
            seen, reward, terminated, truncated, _ = self.env.last()
            paid += reward
            if not (terminated or truncated):
                self.turn.user, self.turn.first = self.agents.index(agent), agent in self._waiting
                self._waiting.discard(agent)
                return np.array([seen] * len(self.agents)), paid
            self.env.step(None)
        return None, paid


def as_one_env(problem: ProblemLike) -> TeamAsOne:
    if is_env(problem):
        return (TeamInTurns if hasattr(type(problem), "agent_iter") else TeamAsOne)(problem)
    from crmac_gym.team_v0 import parallel_env

    resolved = scenario_problem(problem)
    kept = {name: resolved.forms[name] for name in ("rewards", "quantised", "episodes")}
    return TeamAsOne(parallel_env(resolved.scenario, **kept))
