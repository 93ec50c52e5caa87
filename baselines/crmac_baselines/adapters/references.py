"""Reference policies on envs that they were not made for."""

import copy
from typing import Any

import numpy as np

from crmac_baselines.adapters.asking import Asker
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.layers import Role
from crmac_baselines.adapters.wrappers import Wrapping
from crmac_baselines.policy import Policy
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Array

_TRIAL_STATES = 16
_MISLED = "The reference policy was shown this env's observations, and was made for others."
_TOLD = (
    "The reference policy was made for other levels, and was told the true gains and harvests. "
    "Pass an env to score what its predict() makes of that env's observations."
)


def fit(asker: Asker, wrapping: Wrapping, env_given: bool) -> tuple[Policy, list[str]]:
    """The policy itself, unless the env changes what it sees or does, and notes on that."""
    policy: Policy = asker.model
    for problem in wrapping.problems:
        policy.check_fits(problem)
    misread = _misreads(policy, wrapping.problems[0])
    misled = wrapping.changes_observations or (env_given and misread)
    if misled or wrapping.has(Role.ACTION):
        return ForeignPolicy(asker, wrapping), [_MISLED] * misled
    return policy, [_TOLD] * misread


def reading(policy: Policy, env: Any) -> Policy:
    """A copy that, if it looks into its env as the non-causal policy does, looks into this one."""
    twin = copy.copy(policy)
    if "env" in vars(twin):
        vars(twin)["env"] = env
    return twin


def _misreads(policy: Policy, problem: Problem) -> bool:
    """Whether `predict` takes this problem's observations, and finds other states in them."""
    if policy.problem == problem or not _takes_spaces(policy, problem):
        return False
    batch = Batch(problem, _TRIAL_STATES)
    batch.start(batch.draw(np.random.default_rng(0)))
    read = policy.problem.observation_codec.decode(batch.observations(), batch.size)
    return not np.allclose(read.rows, batch.states.rows, rtol=1e-5)


def in_spaces_of(policy: Policy, wrapping: Wrapping) -> Any:
    """The policy, with a `predict` that finds the true states in a bare env's observations."""
    problem = wrapping.problems[0]
    bare = all(
        wrapping.space(kind) == getattr(problem, f"{kind}_codec").space()
        for kind in ("observation", "action")
    )
    at_home = _takes_spaces(policy, problem) and not _misreads(policy, problem)
    return _Interpreted(policy, problem) if bare and not at_home else policy


def _takes_spaces(policy: Policy, problem: Problem) -> bool:
    own = policy.problem
    if (own.actions, own.observations) != (problem.actions, problem.observations):
        return False
    sizes = own.observation_codec.grid.sizes, problem.observation_codec.grid.sizes
    return len(sizes[0]) == len(sizes[1]) if own.observations == "box" else sizes[0] == sizes[1]


class _Interpreted:
    def __init__(self, policy: Policy, problem: Problem) -> None:
        self._policy, self._problem = policy, problem

    def predict(self, observations: Array, **keywords: Any) -> tuple[Array, Any]:
        own, problem, count = self._policy.problem, self._problem, len(observations)
        states = problem.observation_codec.decode(observations, count)
        actions, memory = self._policy.predict(
            own.observation_codec.encode(states.rows), **keywords
        )
        return problem.action_codec.encode(own.action_codec.decode(actions, (count,))), memory
