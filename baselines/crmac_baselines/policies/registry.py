"""Lists the reference policies by name, each with the function that builds it."""

from collections.abc import Callable

import numpy as np

from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.policies.best_response import best_response
from crmac_baselines.policies.decomposed import decomposed_policy
from crmac_baselines.policies.heuristics import FixedFractionPolicy, FullPowerPolicy, RandomPolicy
from crmac_baselines.policies.noncausal import NoncausalPolicy
from crmac_baselines.policy import Policy
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.constrained import constrained_optimum
from crmac_baselines.solver.optima.unconstrained import (
    optimum,
    solve_all_sensing,
    solve_unconstrained,
)
from crmac_baselines.solver.refusals import refuse_general_case
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario.fields import DISTRIBUTION_FIELDS


def _noncausal(problem: Problem, limits: Limits) -> Policy:
    refuse_general_case("The non-causal policy", problem.scenario)
    limits.require("The non-causal policy", Size(problem.scenario).foreseeing(episodes=1000))
    return NoncausalPolicy(problem)


def _memoryless_dp(problem: Problem, limits: Limits) -> Policy:
    scenario = problem.scenario
    forgetful = optimum(scenario.without_memory(), limits).policy
    return LookaheadPolicy(problem, forgetful.tables, scenario.price, forgetful.values)


def _myopic(problem: Problem, limits: Limits) -> Policy:
    # Of all memory, only a PU that it sees bears on this slot's reward.
    unseen = ["pu_correlation"] if problem.scenario.pu_hidden else []
    scenario = problem.scenario.without_memory(*DISTRIBUTION_FIELDS, "inputs", *unseen)
    if not limits.allow(Size(scenario).tables()):
        return AdditivePolicy(problem)  # too many actions to list, so search them
    tables = Tables(scenario)
    return LookaheadPolicy(problem, tables, scenario.price, np.zeros((1, *tables.cells)))


POLICIES: dict[str, Callable[[Problem, Limits], Policy]] = {
    "dp": lambda problem, limits: solve_unconstrained(problem, limits).policy,
    "constrained-dp": lambda problem, limits: constrained_optimum(problem, limits).policy,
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
