"""Turns a user's model and env into a `Policy` and a `Problem`, and keeps both views at hand."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator

from crmac_baselines.interop import reference_policies, training_env
from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import ModelCaller
from crmac_baselines.interop.objects.env_copies import EnvCopier
from crmac_baselines.interop.objects.graph import reachable
from crmac_baselines.interop.objects.restoring import Snapshot, restored_afterwards
from crmac_baselines.interop.objects.seeding import seeded
from crmac_baselines.interop.protocols import EnvLayer
from crmac_baselines.interop.rollout import Rollout
from crmac_baselines.interop.team_envs import as_one_env
from crmac_baselines.interop.teams import ForeignTeamPolicy, Teammates, WrappedTeamEnv, is_team
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.policy import Policy
from crmac_baselines.support.problem_like import ProblemLike, is_env, scenario_problem
from crmac_gym import CrmacEnv
from crmac_gym.envs.problem import Problem

_UNMASKED = "The policy takes action masks, and this env has none."


class Adapter:
    """A user's model and env, and the `Policy` and `Problem` that stand for them.

    Attributes:
        policy: The model as the scoring core needs it: a map from states to actions.
        problem: The scenario and the spaces of the innermost env.
        caller: Calls the model on observations, as its user would.
        wrapped: Describes the env's wrappers.
        copier: Makes copies of the env, and of the model if that holds the env.
        env_given: Whether the user passed an env. If not, one was made for their scenario.
        masked: Whether the env masks the model's actions.
        restore: Puts the model back into the state in which it was passed.
        notes: What was filled in from the model's training env, and what was left out.
    """

    policy: Policy

    def __init__(
        self,
        model: object,
        problem: ProblemLike,
        env_given: bool,
        deterministic: bool,
        snapshot: Snapshot,
    ) -> None:
        self.env_given, self.restore = env_given, snapshot.restore
        trained_in = training_env.training_env_of(model)
        self.copier = EnvCopier(_env_for(model, problem, trained_in), model, snapshot.objects)
        if isinstance(model, Teammates):
            self._adapt_team(model)
        elif isinstance(model, Policy):
            self._adapt_reference_policy(model)
        else:
            self._adapt_model(model, trained_in, deterministic)
        self.problem = self.wrapped.problems[0]
        self.caller.default_spaces = not env_given and self.problem.observations == "box"

        self.masked = self.caller.takes_masks and self.wrapped.offers_masks
        if self.caller.takes_masks and not self.masked:
            self.notes.append(_UNMASKED)

    def _adapt_model(
        self, model: object, trained_in: WrappedEnv | None, deterministic: bool
    ) -> None:
        self.wrapped: WrappedEnv = WrappedEnv(self.copier)
        layers, self.notes = training_env.fill_in(model, self.wrapped, trained_in, self.env_given)
        self.caller = ModelCaller(model, deterministic, self.wrapped.space("action"), layers)
        self.policy = ForeignPolicy(self.caller, self.wrapped)

    def _adapt_reference_policy(self, policy: Policy) -> None:
        self.wrapped = WrappedEnv(self.copier)
        self.caller = ModelCaller(policy, True, self.wrapped.space("action"))
        self.policy, self.notes = reference_policies.in_env(
            self.caller, self.wrapped, self.env_given
        )

    def _adapt_team(self, team: Teammates) -> None:
        self.wrapped = wrapped = WrappedTeamEnv(self.copier)
        self.caller = ModelCaller(team, not team.samples, wrapped.space("action"))
        self.notes = team.check_fits(wrapped)
        self.policy = ForeignTeamPolicy(self.caller, wrapped)

    def copy_for(self, policy: Policy) -> tuple[ModelCaller, EnvLayer]:
        """A new copy of the env, and a caller that plays `policy` in it.

        `policy` is this adapter's own, or one of the policies that it mixes.
        """
        caller = copy.copy(self.caller)
        env, caller.model = self.copier()
        if not isinstance(policy, ForeignPolicy):
            attached = reference_policies.attached_to(policy, env)
            caller.model = reference_policies.in_spaces_of(attached, self.wrapped)
        elif isinstance(caller.model, Policy):
            caller.model = reference_policies.attached_to(caller.model, env)
        return caller, env

    @contextlib.contextmanager
    def rollout_on_copy(self, policy: Policy, seed: int = 0, copies: int = 1) -> Iterator[Rollout]:
        """Restore and seed the model, and let it play so many copies of the env side by side."""
        self.restore()
        caller, env = self.copy_for(policy)
        with restored_afterwards(*self.copier.aliased), seeded(reachable(caller.model, env), seed):
            yield Rollout(caller, env, *(self.copier().env for _ in range(copies - 1)))


@contextlib.contextmanager
def adapted(policy: object, problem: ProblemLike, deterministic: bool) -> Iterator[Adapter]:
    """Adapt a policy and a problem for scoring, and afterwards restore the policy's state."""
    env_given = is_env(problem)
    if is_team(policy, problem):
        problem = as_one_env(problem)
        policy = Teammates(policy, problem, deterministic)
    with restored_afterwards(policy) as snapshot:
        yield Adapter(policy, problem, env_given, deterministic, snapshot)


def _env_for(model: object, problem: ProblemLike, trained_in: WrappedEnv | None) -> EnvLayer:
    """The env that was given, or else a new env of the scenario in the model's own spaces."""
    if is_env(problem):
        given: EnvLayer = problem
        return given
    resolved = scenario_problem(problem)
    if not isinstance(problem, Problem) and not isinstance(model, Policy):
        forms = trained_in.problems[0].forms if trained_in else training_env.declared_forms(model)
        spaces = {name: forms[name] for name in ("actions", "observations") if name in forms}
        resolved = dataclasses.replace(resolved, **spaces)
    env = CrmacEnv(resolved.scenario, **resolved.forms)
    return training_env.rewrapped(env, trained_in) if trained_in else env
