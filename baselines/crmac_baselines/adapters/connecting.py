"""Bringing a policy and a problem together, as a scorer needs them."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

from crmac_baselines.adapters.asking import Asker, keywords_of
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.layers import Role
from crmac_baselines.adapters.references import in_spaces_of, misreads, reading
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.adapters.teams import TeamAsOne, Teammates, TeamPolicy, TeamWrapping, is_team
from crmac_baselines.adapters.training_env import (
    check_saved_observations,
    check_spaces,
    forms_spoken,
    missing_preprocessing,
    rewrapped,
    training_notes,
    training_wrapping,
)
from crmac_baselines.adapters.wrappers import Obstacle, Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import holds
from crmac_baselines.support.env_copies import copy_of, copy_with
from crmac_baselines.unwrapping import ProblemLike, as_problem, is_env, layers_of
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.problem import Problem

_MISLED = "The reference policy was shown this env's observations, and was made for others."
_TOLD = (
    "The reference policy was made for other levels, and was told the true gains and harvests. "
    "Pass an env to score what its predict() makes of that env's observations."
)
_UNMASKED = "The policy takes action masks, and this env has none."
_MASKED = (
    "the env masks the policy's actions (if the masks follow from the observation, a function "
    "that passes them to predict can be scored exactly)"
)


@dataclass(frozen=True)
class Connection:
    """A policy and an env in two forms, which an audit holds against each other.

    The scorer uses `policy` on the states of `problem`. The user has `asker` and `env`.
    """

    policy: Policy
    problem: Problem
    asker: Asker
    env: Any
    env_given: bool  # if not, it was made for a scenario
    wrapping: Wrapping
    notes: tuple[str, ...] = ()

    @property
    def masked(self) -> bool:
        return self.asker.takes_masks and self.wrapping.offers_masks

    @property
    def obstacle(self) -> Obstacle | None:
        """Why the scorer cannot stand in for the env, as far as its layers show."""
        return self.wrapping.obstacle or (Obstacle(_MASKED, False) if self.masked else None)

    @property
    def reaches_env(self) -> bool:
        """Whether a model could look into the env, past its observations."""
        model = self.asker.model
        return not isinstance(model, Policy) and holds(model, layers_of(self.env))

    def rehearsal(self, policy: Policy) -> tuple[Asker, Rollout]:
        """The user's way of asking `policy`, or a component of it, and a copy of the env."""
        asker = copy.copy(self.asker)
        if self.reaches_env:
            env, asker.model = copy_with(self.env, asker.model)
        else:
            env = copy_of(self.env)
        if not isinstance(policy, ForeignPolicy):
            asker.model = in_spaces_of(reading(policy, env), self.wrapping)
        elif isinstance(asker.model, Policy):
            asker.model = reading(asker.model, env)
        return asker, Rollout(env)


def connect(policy: Any, problem: ProblemLike | None, deterministic: bool) -> Connection:
    """With no problem, it is `default`."""
    if is_team(policy, problem):
        return _connect_team(policy, "default" if problem is None else problem, deterministic)
    keywords_of(policy)
    trained, env_given = training_wrapping(policy), problem is not None and is_env(problem)
    if problem is None:
        _warn_of_own_scenario(trained.problems[0] if trained else getattr(policy, "problem", None))
    env = (
        problem
        if env_given
        else _env_for(policy, "default" if problem is None else problem, trained)
    )
    wrapping = Wrapping(env)
    resolved, actions = wrapping.problems[0], wrapping.space("action")
    if isinstance(policy, Policy):
        for one in wrapping.problems:
            policy.check_fits(one)
        asker = Asker(copy.copy(policy), True, actions)
        misled = wrapping.changes_observations or (env_given and misreads(policy, resolved))
        if not (misled or wrapping.has(Role.ACTION)):
            told = (_TOLD,) if misreads(policy, resolved) else ()
            return Connection(policy, resolved, asker, env, env_given, wrapping, told)
        notes = [_MISLED] if misled else []
    else:
        preprocessing = missing_preprocessing(wrapping, trained) if trained else []
        asker = Asker(policy, deterministic, actions, preprocessing)
        check_spaces(policy, wrapping, preprocessing)
        if trained is None:
            check_saved_observations(policy, wrapping)
        notes = training_notes(wrapping, trained, preprocessing, env_given) if trained else []
    if asker.takes_masks and not wrapping.offers_masks:
        notes.append(_UNMASKED)
    agent = ForeignPolicy(asker, resolved, wrapping)
    return Connection(agent, resolved, asker, env, env_given, wrapping, tuple(notes))


def _connect_team(policies: Any, problem: ProblemLike, deterministic: bool) -> Connection:
    env = TeamAsOne(problem)
    wrapping, team = TeamWrapping(env), Teammates(policies, env, deterministic)
    asker = Asker(team, not any(one.samples for one in team.askers), env.action_space)
    agent = TeamPolicy(asker, wrapping)
    return Connection(
        agent, agent.problem, asker, env, is_env(problem), wrapping, tuple(team.notes)
    )


def _env_for(policy: Any, problem: ProblemLike, trained: Wrapping | None) -> Any:
    """A new env of a scenario, in the spaces that the policy speaks."""
    resolved = as_problem(problem)
    if not isinstance(problem, Problem) and not isinstance(policy, Policy):
        forms = trained.problems[0].forms if trained else forms_spoken(policy)
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    env = CrmacEnv(resolved.scenario, **resolved.forms)
    return rewrapped(env, trained) if trained else env


def _warn_of_own_scenario(own: Any) -> None:
    if isinstance(own, Problem) and own.scenario != Scenario():
        warnings.warn(
            'No problem was given, so the score is for "default", and the policy was made for '
            "another scenario. Pass its env or scenario as the second argument.",
            stacklevel=4,
        )
