"""Bringing a policy and a problem together, as a scorer needs them."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

from crmac_baselines.adapters import references, training_env
from crmac_baselines.adapters.asking import Asker
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.rollout import Rollout
from crmac_baselines.adapters.team_envs import as_one_env
from crmac_baselines.adapters.teams import Teammates, TeamPolicy, TeamWrapping, is_team
from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_baselines.support.borrowing import Loan, borrowed
from crmac_baselines.support.env_copies import Copier
from crmac_baselines.support.holdings import holdings
from crmac_baselines.support.seeding import seeded
from crmac_baselines.unwrapping import ProblemLike, as_problem, is_env
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.envs.problem import Problem

_UNMASKED = "The policy takes action masks, and this env has none."


class Connection:
    """A model and an env in two forms, which an audit holds against each other.

    The scorer uses `policy` on the states of `problem`. The user has `asker` and the env, which
    was made for a scenario unless `env_given`.
    """

    def __init__(
        self, model: Any, problem: ProblemLike, env_given: bool, deterministic: bool, loan: Loan
    ) -> None:
        self.env_given, self.put_back = env_given, loan.put_back
        trained = training_env.training_wrapping(model)
        self.copier = Copier(_env_for(model, problem, trained), model, loan.things)
        reader = TeamWrapping if isinstance(model, Teammates) else Wrapping
        self.wrapping = wrapping = reader(self.copier)
        self.problem, actions = wrapping.problems[0], wrapping.space("action")
        self.policy: Policy
        if isinstance(wrapping, TeamWrapping):
            self.asker, self.notes = Asker(model, not model.samples, actions), model.fit(wrapping)
            self.policy = TeamPolicy(self.asker, wrapping)
        elif isinstance(model, Policy):
            self.asker = Asker(model, True, actions)
            self.policy, self.notes = references.fit(self.asker, wrapping, env_given)
        else:
            layers, self.notes = training_env.fit(model, wrapping, trained, env_given)
            self.asker = Asker(model, deterministic, actions, layers)
            self.policy = ForeignPolicy(self.asker, wrapping)
        self.masked = self.asker.takes_masks and wrapping.offers_masks
        if self.asker.takes_masks and not self.masked:
            self.notes.append(_UNMASKED)

    def copied(self, policy: Policy) -> tuple[Asker, Any]:
        """The user's way of asking `policy`, or a component of it, in a new copy of the env."""
        asker = copy.copy(self.asker)
        env, asker.model = self.copier()
        if not isinstance(policy, ForeignPolicy):
            asker.model = references.in_spaces_of(references.reading(policy, env), self.wrapping)
        elif isinstance(asker.model, Policy):
            asker.model = references.reading(asker.model, env)
        return asker, env

    @contextlib.contextmanager
    def rehearsal(self, policy: Policy, seed: int = 0, copies: int = 1) -> Iterator[Rollout]:
        """What `copied` gives, put back and seeded, with any further copies side by side."""
        self.put_back()
        asker, env = self.copied(policy)
        with borrowed(*self.copier.aliased), seeded(holdings(asker.model, env), seed):
            yield Rollout(asker, env, *(self.copier()[0] for _ in range(copies - 1)))


@contextlib.contextmanager
def connected(
    policy: Any, problem: ProblemLike | None, deterministic: bool
) -> Iterator[Connection]:
    """Borrow a policy to score it. With no problem, that is `default`."""
    env_given = problem is not None and is_env(problem)
    if is_team(policy, problem):
        problem = as_one_env("default" if problem is None else problem)
        policy = Teammates(policy, problem, deterministic)
    with borrowed(policy) as loan:
        yield Connection(policy, problem, env_given, deterministic, loan)


def _env_for(model: Any, problem: ProblemLike | None, trained: Wrapping | None) -> Any:
    """The env that was given, or a new one of a scenario in the spaces that the model speaks."""
    if problem is None:
        _warn_of_own_scenario(trained.problems[0] if trained else getattr(model, "problem", None))
    elif is_env(problem):
        return problem
    resolved = as_problem("default" if problem is None else problem)
    if not isinstance(problem, Problem) and not isinstance(model, Policy):
        forms = trained.problems[0].forms if trained else training_env.forms_spoken(model)
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    env = CrmacEnv(resolved.scenario, **resolved.forms)
    return training_env.rewrapped(env, trained) if trained else env


def _warn_of_own_scenario(own: Any) -> None:
    if isinstance(own, Problem) and own.scenario != Scenario():
        warnings.warn(
            'No problem was given, so the score is for "default", and the policy was made for '
            "another scenario. Pass its env or scenario as the second argument.",
            stacklevel=7,
        )
