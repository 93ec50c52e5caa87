"""Finds the policy with the highest expected return, where interference is charged at a price."""

from __future__ import annotations

import dataclasses
from functools import lru_cache

from crmac_baselines.policy import NotExactError, without_advice_to_simulate
from crmac_baselines.solver.forward.totals import carry_forward
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, TooLargeError
from crmac_baselines.solver.optima.induction import induct
from crmac_baselines.solver.optima.solution import SolverResult, optimal_policy, planning_tables
from crmac_baselines.solver.optima.value_iteration import settle
from crmac_baselines.solver.refusals import (
    NotExtendedError,
    can_solve,
    refuse_general_case,
    refuse_hidden_pu,
)
from crmac_baselines.solver.size import DEFAULT_BELIEFS, Size
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.support.arrays import Floats


def solve_unconstrained(
    problem: Problem, limits: Limits, discount: float = 1.0, beliefs: int = DEFAULT_BELIEFS
) -> SolverResult:
    """The best policy at the scenario's price and this discount."""
    tables = tables_to_solve(problem.scenario, limits, beliefs=beliefs)
    best = solve_at(problem, tables, problem.scenario.price, limits)
    if discount == 1:
        return best
    discounted = solve_at(problem, tables, problem.scenario.price, limits, discount)
    return dataclasses.replace(discounted, upper_bound=best.upper_bound)


def solve_all_sensing(problem: Problem, limits: Limits = DEFAULT_LIMITS) -> SolverResult:
    """The paper's heuristic: the best policy in which everyone who can afford to sense does."""
    refuse_general_case("The paper's heuristic", problem.scenario)
    tables = tables_to_solve(problem.scenario, limits, all_sense=True)
    return solve_at(problem, tables, problem.scenario.price, limits)


def tables_to_solve(
    scenario: Scenario,
    limits: Limits,
    all_sense: bool = False,
    beliefs: int = DEFAULT_BELIEFS,
    policies: int = 1,
) -> Tables:
    if scenario.continuing:
        refuse_hidden_pu("Solving a continuing task", scenario)
    if scenario.pu_hidden:
        refuse_general_case("Solving with a hidden PU", scenario, "Or set pu_feedback = true.")
    size = Size(scenario, beliefs)
    heuristic = "myopic" if size.general else "decomposed"
    instead = f"Policies such as '{heuristic}' can be simulated (episodes=..., --episodes)."
    limits.require("An exact solution", size.solving(policies), instead)
    return planning_tables(scenario, beliefs, all_sense)


def solve_at(
    problem: Problem,
    tables: Tables,
    price: float,
    limits: Limits = DEFAULT_LIMITS,
    discount: float = 1.0,
    guess: Floats | None = None,
) -> SolverResult:
    """`guess` is a continuing task's values at a price nearby, which saves sweeps."""
    scenario, bound = problem.scenario, None
    if scenario.continuing:
        values = settle(tables, price, discount, limits, guess)
        with without_advice_to_simulate():
            throughput, cost = carry_forward(optimal_policy(problem, tables, price, values), tables)
    else:
        values, bound, throughput, cost = induct(tables, price, discount)
    earned = float(reward(price, throughput, cost))
    if bound is not None and discount == 1 and not scenario.pu_hidden:
        earned = bound  # the same, with less rounding
    return SolverResult(
        episode_return=earned,
        throughput=throughput / scenario.horizon,
        interference=cost / scenario.horizon,
        policy=optimal_policy(problem, tables, price, values, (throughput, cost)),
        upper_bound=max(earned, bound) if bound is not None and scenario.pu_hidden else earned,
        discount=discount,
    )


def has_optimum(problem: Problem, limits: Limits) -> bool:
    return problem.quantised and can_solve(problem.scenario, limits)


@lru_cache(maxsize=1)
def optimum(scenario: Scenario, limits: Limits) -> SolverResult:
    """The last solution, shared by scores, diagnoses and the parts of a report."""
    return solve_unconstrained(Problem(scenario), limits)


@lru_cache(maxsize=256)
def optimal_figures(scenario: Scenario, limits: Limits) -> tuple[float, float, float] | str:
    """Its return, upper bound and interference, or why it has none. These are small to keep."""
    try:
        best = optimum(scenario, limits)
    except TooLargeError:
        return "The optimum did not converge within the limit on work, so there is no regret."
    except (NotExtendedError, NotExactError) as refusal:
        return f"There is no regret. {refusal}"
    return best.episode_return, best.upper_bound, best.interference
