"""The exact optimum of the priced problem."""

from __future__ import annotations

import dataclasses
from functools import lru_cache

from crmac_baselines.adapters.wrappers import stock_problem
from crmac_baselines.solver.forward import carry_forward
from crmac_baselines.solver.induction import induct, settle
from crmac_baselines.solver.limits import (
    DEFAULT_BELIEFS,
    DEFAULT_LIMITS,
    Limits,
    NotExtendedError,
    Size,
    TooLargeError,
    refuse_hidden_pu,
)
from crmac_baselines.solver.solution import Solution, optimal_policy, planning_tables
from crmac_baselines.solver.tables import Tables
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count, check_number

_MOST_BELIEFS = 100_000


def solve(
    problem: ProblemLike = "default",
    *,
    discount: float = 1.0,
    beliefs: int = DEFAULT_BELIEFS,
    limits: Limits = DEFAULT_LIMITS,
) -> Solution:
    """The policy with the highest expected return, by exact dynamic programming.

    With a `discount` below 1 the policy is optimal at that discount, and the figures are its
    ordinary score. With a hidden PU it is a controller on a grid of `beliefs`, and the optimum
    lies between its return and `upper_bound`. For the unquantised env this solves the quantised
    scenario, and the policy plays there by looking up the nearest grid point. Raises
    `TooLargeError` past `limits`.
    """
    resolved, discount = stock_problem(problem), check_number("discount", discount, 0, 1)
    beliefs = check_count("beliefs", beliefs, low=2, high=_MOST_BELIEFS)
    tables = tables_to_solve(resolved.scenario, limits, beliefs=beliefs)
    best = solve_at(resolved, tables, resolved.scenario.price, limits)
    if discount == 1:
        return best
    found = solve_at(resolved, tables, resolved.scenario.price, limits, discount)
    return dataclasses.replace(found, upper_bound=best.upper_bound)


def solve_all_sensing(problem: Problem, limits: Limits = DEFAULT_LIMITS) -> Solution:
    """The paper's heuristic: the best policy in which everyone who can afford to sense does."""
    tables = tables_to_solve(problem.scenario, limits, all_sense=True)
    return solve_at(problem, tables, problem.scenario.price, limits)


def tables_to_solve(
    scenario: Scenario, limits: Limits, all_sense: bool = False, beliefs: int = DEFAULT_BELIEFS
) -> Tables:
    if scenario.continuing:
        refuse_hidden_pu("Solving a continuing task", scenario)
    limits.require("An exact solution", Size(scenario, beliefs).solving())
    return planning_tables(scenario, beliefs, all_sense)


def solve_at(
    problem: Problem,
    tables: Tables,
    price: float,
    limits: Limits = DEFAULT_LIMITS,
    discount: float = 1.0,
    guess: Floats | None = None,
) -> Solution:
    """`guess` is a continuing task's values at a price nearby, which saves sweeps."""
    scenario, bound = problem.scenario, None
    if scenario.continuing:
        values = settle(tables, price, discount, limits, guess)
        throughput, cost = carry_forward(optimal_policy(problem, tables, price, values), tables)
    else:
        values, bound, throughput, cost = induct(tables, price, discount)
    earned = float(reward(price, throughput, cost))
    if bound is not None and discount == 1 and not scenario.pu_hidden:
        earned = bound  # the same, with less rounding
    return Solution(
        episode_return=earned,
        throughput=throughput / scenario.horizon,
        interference=cost / scenario.horizon,
        policy=optimal_policy(problem, tables, price, values, (throughput, cost)),
        upper_bound=max(earned, bound) if bound is not None and scenario.pu_hidden else earned,
        discount=discount,
    )


def has_optimum(problem: Problem, limits: Limits) -> bool:
    scenario = problem.scenario
    covered = problem.quantised and not (scenario.continuing and scenario.pu_hidden)
    return covered and limits.allow(Size(scenario).solving())


@lru_cache(maxsize=1)
def optimum(scenario: Scenario, limits: Limits) -> Solution:
    """The last solution, shared by scores, diagnoses and the parts of a report."""
    return solve(scenario, limits=limits)


@lru_cache(maxsize=256)
def optimal_bracket(scenario: Scenario, limits: Limits) -> tuple[float, float] | str:
    """Its return and upper bound, or why it has none: small enough to keep for many scenarios."""
    try:
        best = optimum(scenario, limits)
    except TooLargeError:
        return "The optimum did not converge within the limit on work, so there is no regret."
    except NotExtendedError as refusal:
        return f"There is no regret. {refusal}"
    return best.episode_return, best.upper_bound
