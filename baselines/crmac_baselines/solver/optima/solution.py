"""Defines the solver's result: the policy that acts on the optimal values, and its figures."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.tables.pu_states import Beliefs
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats


@dataclass(frozen=True)
class SolverResult:
    """The fields of the public `Solution`, which describes them."""

    episode_return: float
    throughput: float
    interference: float
    policy: LookaheadPolicy | BeliefController = field(repr=False, compare=False)
    upper_bound: float = math.inf
    discount: float = field(default=1.0, repr=False)


def planning_tables(scenario: Scenario, beliefs: int, all_sense: bool = False) -> Tables:
    return Tables(scenario, all_sense, Beliefs(scenario, beliefs) if scenario.pu_hidden else None)


def optimal_policy(
    problem: Problem,
    tables: Tables,
    price: float,
    values: Floats,
    totals: tuple[float, float] | None = None,
) -> LookaheadPolicy | BeliefController:
    if isinstance(tables.pu, Beliefs):
        return BeliefController(problem, tables, price, values, totals)
    return LookaheadPolicy(problem, tables, price, values)
