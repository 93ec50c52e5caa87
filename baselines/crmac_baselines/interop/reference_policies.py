"""Lets a reference policy play an env whose wrappers or scenario it was not made for."""

import copy
from typing import Any

from crmac_baselines.interop.foreign_policy import ForeignPolicy
from crmac_baselines.interop.model_calls import ModelCaller
from crmac_baselines.interop.protocols import (
    EnvLayer,
)
from crmac_baselines.interop.wrapped_env import WrappedEnv
from crmac_baselines.interop.wrapper_roles import Role
from crmac_baselines.policies.compatibility import TOLD_TRUE_STATES, misreads, takes_spaces
from crmac_baselines.policy import Policy
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Array

_MISLED = "The reference policy was shown this env's observations, and was made for others."


def in_env(caller: ModelCaller, wrapped: WrappedEnv, env_given: bool) -> tuple[Policy, list[str]]:
    """The policy as it acts in this env, and notes on anything that misleads it there."""
    policy: Policy = caller.model
    for problem in wrapped.problems:
        policy.check_fits(problem)
    misread = misreads(policy, wrapped.problems[0])
    misled = wrapped.changes_observations or (env_given and misread)
    if misled:
        return ForeignPolicy(caller, wrapped), [_MISLED]
    if wrapped.has(Role.ACTION):
        return ForeignPolicy(caller, wrapped), []
    return policy, [TOLD_TRUE_STATES] if misread else []


def attached_to(policy: Policy, env: EnvLayer) -> Policy:
    """A copy of the policy. If it reads its env, as `noncausal` does, it reads this one."""
    twin = copy.copy(policy)
    if "env" in vars(twin):
        vars(twin)["env"] = env
    return twin


def in_spaces_of(policy: Policy, wrapped: WrappedEnv) -> object:
    """The policy, with a `predict` that finds the true states in a bare env's observations."""
    problem = wrapped.problems[0]
    bare = all(
        wrapped.space(kind) == getattr(problem, f"{kind}_codec").space()
        for kind in ("observation", "action")
    )
    reads_rightly = takes_spaces(policy, problem) and not misreads(policy, problem)
    return _TranslatedPolicy(policy, problem) if bare and not reads_rightly else policy


class _TranslatedPolicy:
    """Translates observations and actions between a problem's spaces and a policy's own."""

    def __init__(self, policy: Policy, problem: Problem) -> None:
        self._policy, self._problem = policy, problem

    def predict(self, observations: Array, **keywords: Any) -> tuple[Array, Any]:
        own, problem, count = self._policy.problem, self._problem, len(observations)
        states = problem.observation_codec.decode(observations, count)
        actions, memory = self._policy.predict(
            own.observation_codec.encode(states.rows), **keywords
        )
        return problem.action_codec.encode(own.action_codec.decode(actions, (count,))), memory
