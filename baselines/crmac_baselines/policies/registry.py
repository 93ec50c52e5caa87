"""The reference policies by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmac_baselines.adapters.wrappers import stock_problem
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.policies.best_response import best_response
from crmac_baselines.policies.decomposed import decomposed_policy
from crmac_baselines.policies.heuristics import FixedFractionPolicy, FullPowerPolicy, RandomPolicy
from crmac_baselines.policies.noncausal import NoncausalPolicy
from crmac_baselines.policy import Policy
from crmac_baselines.solver.constrained import solve_constrained
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, Size
from crmac_baselines.solver.lookahead import LookaheadPolicy
from crmac_baselines.solver.tables import Tables
from crmac_baselines.solver.unconstrained import optimum, solve, solve_all_sensing
from crmac_baselines.unwrapping import ProblemLike, is_env
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario.fields import LAW_FIELDS
from crmac_gym.support.inputs import check_count, choose


def _noncausal(problem: Problem, limits: Limits) -> Policy:
    limits.require("The non-causal policy", Size(problem.scenario).foreseeing(episodes=1000))
    return NoncausalPolicy(problem)


def _memoryless_dp(problem: Problem, limits: Limits) -> Policy:
    scenario = problem.scenario
    forgetful = optimum(scenario.without_memory(), limits).policy
    return LookaheadPolicy(problem, forgetful.tables, scenario.price, forgetful.values)


def _myopic(problem: Problem, limits: Limits) -> Policy:
    # Of all memory, only a PU that it sees bears on this slot's reward.
    unseen = ["pu_correlation"] * problem.scenario.pu_hidden
    scenario = problem.scenario.without_memory(*LAW_FIELDS, *unseen)
    if not limits.allow(Size(scenario).tables()):
        return AdditivePolicy(problem)  # too many actions to list, so search them
    tables = Tables(scenario)
    return LookaheadPolicy(problem, tables, scenario.price, np.zeros((1, *tables.cells)))


POLICIES: dict[str, Callable[[Problem, Limits], Policy]] = {
    "dp": lambda problem, limits: solve(problem, limits=limits).policy,
    "constrained-dp": lambda problem, limits: solve_constrained(problem, limits=limits).policy,
    "memoryless-dp": _memoryless_dp,
    "noncausal": _noncausal,
    "paper-heuristic": lambda problem, limits: solve_all_sensing(problem, limits).policy,
    "decomposed": decomposed_policy,
    "myopic": _myopic,
    "fixed-fraction": lambda problem, _: FixedFractionPolicy(problem),
    "full-power": lambda problem, _: FullPowerPolicy(problem),
    "random": lambda problem, _: RandomPolicy(problem),
}

TEAM_POLICIES = {"best-response": best_response}
POLICY_NAMES = (*POLICIES, *TEAM_POLICIES)


def make_policy(
    name: str,
    problem: ProblemLike = "default",
    *,
    seed: int | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Any:
    """A reference policy that speaks the problem's spaces. `seed` fixes its own coin tosses.

    The names are `dp`, `constrained-dp`, `memoryless-dp`, `noncausal`, `paper-heuristic`,
    `decomposed`, `myopic`, `fixed-fraction`, `full-power` and `random`. For a team
    there is `best-response`, which is a mapping from agent to policy.
    """
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed, low=0))
    if (name := choose("policy", name, POLICY_NAMES)) in TEAM_POLICIES:
        return TEAM_POLICIES[name](stock_problem(problem), limits)
    policy = POLICIES[name](stock_problem(problem), limits)
    if isinstance(policy, NoncausalPolicy) and is_env(problem):
        policy.env = problem
    return policy.seeded(rng)
