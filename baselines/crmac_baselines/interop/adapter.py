"""Bringing a policy and a problem together, as a scorer needs them."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

from crmac_baselines.interop import reference_policies, training_env
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import ModelCaller
from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.objects.graph import reachable
from crmac_baselines.interop.objects.restoring import Snapshot, restored_afterwards
from crmac_baselines.interop.objects.seeding import seeded
from crmac_baselines.interop.rollout import Rollout
from crmac_baselines.interop.team_envs import as_one_env
from crmac_baselines.interop.teams import Teammates, TeamPolicy, WrappedTeamEnv, is_team
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.policy import Policy
from crmac_baselines.support.problem_like import ProblemLike, is_env, scenario_problem
from crmac_gym import CrmacEnv
from crmac_gym.envs.problem import Problem

_UNMASKED = "The policy takes action masks, and this env has none."


class Adapter:
    """A model and an env in two forms, which an audit holds against each other.

    The scorer uses `policy` on the states of `problem`. The user has `caller` and the env, which
    was made for a scenario unless `env_given`.
    """

    def __init__(
        self,
        model: Any,
        problem: ProblemLike,
        env_given: bool,
        deterministic: bool,
        snapshot: Snapshot,
    ) -> None:
        self.env_given, self.restore = env_given, snapshot.restore
        trained = training_env.training_env_of(model)
        self.copier = EnvCopier(_env_for(model, problem, trained), model, snapshot.things)
        reader = WrappedTeamEnv if isinstance(model, Teammates) else WrappedEnv
        self.wrapped = wrapped = reader(self.copier)
        self.problem, actions = wrapped.problems[0], wrapped.space("action")
        self.policy: Policy
        if isinstance(wrapped, WrappedTeamEnv):
            self.caller, self.notes = (
                ModelCaller(model, not model.samples, actions),
                model.fit(wrapped),
            )
            self.policy = TeamPolicy(self.caller, wrapped)
        elif isinstance(model, Policy):
            self.caller = ModelCaller(model, True, actions)
            self.policy, self.notes = reference_policies.fit(self.caller, wrapped, env_given)
        else:
            layers, self.notes = training_env.fit(model, wrapped, trained, env_given)
            self.caller = ModelCaller(model, deterministic, actions, layers)
            self.policy = ForeignPolicy(self.caller, wrapped)
        self.masked = self.caller.takes_masks and wrapped.offers_masks
        if self.caller.takes_masks and not self.masked:
            self.notes.append(_UNMASKED)

    def copied(self, policy: Policy) -> tuple[ModelCaller, Any]:
        """The user's way of asking `policy`, or a component of it, in a new copy of the env."""
        caller = copy.copy(self.caller)
        env, caller.model = self.copier()
        if not isinstance(policy, ForeignPolicy):
            caller.model = reference_policies.in_spaces_of(
                reference_policies.reading(policy, env), self.wrapped
            )
        elif isinstance(caller.model, Policy):
            caller.model = reference_policies.reading(caller.model, env)
        return caller, env

    @contextlib.contextmanager
    def rollout_on_copy(self, policy: Policy, seed: int = 0, copies: int = 1) -> Iterator[Rollout]:
        """What `copied` gives, put back and seeded, with any further copies side by side."""
        self.restore()
        caller, env = self.copied(policy)
        with restored_afterwards(*self.copier.aliased), seeded(reachable(caller.model, env), seed):
            yield Rollout(caller, env, *(self.copier()[0] for _ in range(copies - 1)))


@contextlib.contextmanager
def adapted(policy: Any, problem: ProblemLike, deterministic: bool) -> Iterator[Adapter]:
    """Adapt a policy and a problem for scoring, and afterwards restore the policy's state."""
    env_given = is_env(problem)
    if is_team(policy, problem):
        problem = as_one_env(problem)
        policy = Teammates(policy, problem, deterministic)
    with restored_afterwards(policy) as snapshot:
        yield Adapter(policy, problem, env_given, deterministic, snapshot)


def _env_for(model: Any, problem: ProblemLike, trained: WrappedEnv | None) -> Any:
    """The env that was given, or a new one of a scenario in the spaces that the model speaks."""
    if is_env(problem):
        return problem
    resolved = scenario_problem(problem)
    if not isinstance(problem, Problem) and not isinstance(model, Policy):
        forms = trained.problems[0].forms if trained else training_env.forms_spoken(model)
        spoken = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spoken)
    env = CrmacEnv(resolved.scenario, **resolved.forms)
    return training_env.rewrapped(env, trained) if trained else env
