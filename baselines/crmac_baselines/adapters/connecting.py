"""Bringing a policy and a problem together, as a scorer needs them."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from crmac_baselines.adapters import training_env
from crmac_baselines.adapters.asking import Asker, keywords_of
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.layers import Role
from crmac_baselines.adapters.references import in_spaces_of, misreads, reading
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.adapters.team_envs import TeamAsOne, TeamInTurns
from crmac_baselines.adapters.teams import Teammates, TeamPolicy, TeamWrapping, is_team
from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.support.env_copies import Copier
from crmac_baselines.support.seeding import seeded
from crmac_baselines.unwrapping import ProblemLike, as_problem, is_env
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.problem import Problem

_MISLED = "The reference policy was shown this env's observations, and was made for others."
_TOLD = (
    "The reference policy was made for other levels, and was told the true gains and harvests. "
    "Pass an env to score what its predict() makes of that env's observations."
)
_UNREAD = "The model's training env is closed or unreadable, so its wrappers were not filled in."
_UNMASKED = "The policy takes action masks, and this env has none."


@dataclass(frozen=True)
class Connection:
    """A policy and an env in two forms, which an audit holds against each other.

    The scorer uses `policy` on the states of `problem`. The user has `asker` and `env`.
    """

    policy: Policy
    asker: Asker
    env: Any
    env_given: bool  # if not, it was made for a scenario
    wrapping: Wrapping
    notes: list[str]
    put_back: Callable[[], None]  # returns the user's policy to the state in which it came

    @property
    def problem(self) -> Problem:
        return self.wrapping.problems[0]

    @property
    def masked(self) -> bool:
        return self.asker.takes_masks and self.wrapping.offers_masks

    @cached_property
    def copier(self) -> Copier:
        self.put_back()
        return Copier(self.env, self.asker)

    @contextlib.contextmanager
    def rehearsal(
        self, policy: Policy, seed: int = 0, copies: int = 1
    ) -> Iterator[tuple[Asker, Rollout]]:
        """The user's way of asking `policy`, or a component of it, and copies of the env."""
        self.put_back()
        env, asker = self.copier()
        asker = copy.copy(asker)
        if not isinstance(policy, ForeignPolicy):
            asker.model = in_spaces_of(reading(policy, env), self.wrapping)
        elif isinstance(asker.model, Policy):
            asker.model = reading(asker.model, env)
        with borrowed(*self.copier.aliased), seeded(asker.model, env, seed=seed):
            yield asker, Rollout(env, *(self.copier()[0] for _ in range(copies - 1)))


@contextlib.contextmanager
def connected(
    policy: Any, problem: ProblemLike | None, deterministic: bool
) -> Iterator[Connection]:
    """Borrow a policy to score it. With no problem, that is `default`."""
    env_given = problem is not None and is_env(problem)
    with seeded(policy), borrowed(policy) as put_back:
        connect = _connect_team if is_team(policy, problem) else _connect
        agent, asker, env, wrapping, notes = connect(policy, problem, deterministic, env_given)
        yield Connection(agent, asker, env, env_given, wrapping, notes, put_back)


def _connect(policy: Any, problem: Any, deterministic: bool, env_given: bool) -> tuple[Any, ...]:
    keywords_of(policy)
    trained = training_env.training_wrapping(policy)
    if problem is None:
        _warn_of_own_scenario(trained.problems[0] if trained else getattr(policy, "problem", None))
        problem = "default"
    env = problem if env_given else _env_for(policy, problem, trained)
    wrapping = Wrapping(env)
    resolved, actions = wrapping.problems[0], wrapping.space("action")
    if isinstance(policy, Policy):
        for one in wrapping.problems:
            policy.check_fits(one)
        asker, misread = Asker(policy, True, actions), misreads(policy, resolved)
        misled = wrapping.changes_observations or (env_given and misread)
        if not (misled or wrapping.has(Role.ACTION)):
            return policy, asker, env, wrapping, [_TOLD] * misread
        notes = [_MISLED] * misled
    else:
        layers = training_env.missing_preprocessing(policy, wrapping, trained)
        asker = Asker(policy, deterministic, actions, layers)
        shown = layers[-1].observation_space if layers else wrapping.space("observation")
        training_env.check_spaces(policy, shown, actions)
        if trained is None:
            training_env.check_saved_observations(policy, wrapping, bool(layers))
        notes = training_env.training_notes(wrapping, trained, layers, env_given)
        if trained is None and getattr(policy, "env", None) is not None and asker.from_sb3:
            notes.append(_UNREAD)
    if asker.takes_masks and not wrapping.offers_masks:
        notes.append(_UNMASKED)
    return ForeignPolicy(asker, wrapping), asker, env, wrapping, notes


def _connect_team(policies: Any, problem: Any, deterministic: bool, _: bool) -> tuple[Any, ...]:
    in_turns = hasattr(type(problem), "agent_iter")
    env = (TeamInTurns if in_turns else TeamAsOne)("default" if problem is None else problem)
    wrapping = TeamWrapping(env)
    team = Teammates(policies, wrapping, deterministic, env if in_turns else None)
    asker = Asker(team, not any(one.samples for one in team.askers), env.action_space)
    return TeamPolicy(asker, wrapping), asker, env, wrapping, team.notes


def _env_for(policy: Any, problem: ProblemLike, trained: Wrapping | None) -> Any:
    """A new env of a scenario, in the spaces that the policy speaks."""
    resolved = as_problem(problem)
    if not isinstance(problem, Problem) and not isinstance(policy, Policy):
        forms = trained.problems[0].forms if trained else training_env.forms_spoken(policy)
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    env = CrmacEnv(resolved.scenario, **resolved.forms)
    return training_env.rewrapped(env, trained) if trained else env


def _warn_of_own_scenario(own: Any) -> None:
    if isinstance(own, Problem) and own.scenario != Scenario():
        warnings.warn(
            'No problem was given, so the score is for "default", and the policy was made for '
            "another scenario. Pass its env or scenario as the second argument.",
            stacklevel=6,
        )
