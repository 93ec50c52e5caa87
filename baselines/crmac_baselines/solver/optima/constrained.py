"""Finds the policy with the most throughput among those that keep the interference limit."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crmac_baselines.policy import NotExactError, Policy
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.forward.totals import carry_forward
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.optima.mixtures import (
    MixturePolicy,
    StationaryMixture,
    note_on_runs,
    stationary_mixture,
)
from crmac_baselines.solver.optima.unconstrained import solve_at, tables_to_solve
from crmac_baselines.solver.refusals import NotExtendedError, refuse_hidden_pu
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym import Scenario, ScenarioWarning
from crmac_gym.envs.problem import Problem
from crmac_gym.model.payoff import has_formulas
from crmac_gym.model.rules import reward
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints

_ROUNDING = 1e-13  # a relative gain below this is rounding error, not a better policy
_NEARBY = 1e-4  # of the shadow price
_ONE_COIN = (
    "The two optimal policies keep to different states, so no stationary mixture of them meets the "
    "limit. The policy tosses one coin for a whole run, and keeps the limit only on average over "
    "runs. Its `second` keeps the limit in each run, and earns less."
)


class UnreachableLimitError(ValueError):
    """Every policy's mean cost is above `interference_limit`."""


class SilentPolicy(Policy):
    """Everyone sits every slot out."""

    ignores_channel = True

    def act(self, states: States) -> Ints:
        return np.zeros((len(states), 1 + states.n_users), dtype=np.int64)


@dataclass(frozen=True)
class ConstrainedSolution:
    """The optimum of the constrained problem.

    Attributes:
        throughput: The highest mean throughput per slot within the limit.
        interference: The mean cost per slot that goes with it.
        price: The limit's shadow price, which is 0 if the limit is slack.
        policy: A mixture of two deterministic policies. It picks one for each episode, or in a
            continuing task for each slot.
        note: In a continuing task, why one run may not keep the limit. It is usually empty.
    """

    throughput: float
    interference: float
    price: float
    policy: MixturePolicy | StationaryMixture = field(repr=False, compare=False)
    note: str = field(default="", repr=False, compare=False)


class Corner(NamedTuple):
    """A deterministic policy, as a point of the throughput–interference plane."""

    throughput: float
    interference: float
    policy: Policy

    def worth(self, price: float) -> float:
        return float(reward(price, self.throughput, self.interference))


class CornerFinder:
    """Solves one scenario at one price after another, on the same tables, and counts `solves`."""

    def __init__(self, problem: Problem, tables: Tables, limits: Limits) -> None:
        self._problem, self._tables, self._limits = problem, tables, limits
        self._last_values: Floats | None = None
        self.solves = 0

    def best_at(self, price: float) -> Corner:
        best = solve_at(self._problem, self._tables, price, self._limits, guess=self._last_values)
        self._last_values, self.solves = best.policy.values, self.solves + 1
        return Corner(best.throughput, best.interference, best.policy)

    def cheapest(self) -> Corner:
        """A policy with the least cost. Under formulas, silence may have a cost and a reward."""
        scenario, tables = self._problem.scenario, self._tables
        if not has_formulas(scenario):
            return Corner(0.0, 0.0, SilentPolicy(self._problem))
        policy = solve_at(self._problem, tables.costs_only(), 1.0, self._limits).policy
        self.solves += 1
        throughput, cost = carry_forward(policy, tables)
        return Corner(throughput / scenario.horizon, cost / scenario.horizon, policy)


class _Optimum(NamedTuple):
    """The optimum's figures, and the two policies that it lies between."""

    throughput: float
    interference: float
    price: float
    over: Policy
    within: Policy
    weight: float  # of the first


def constrained_optimum(problem: Problem, limits: Limits) -> ConstrainedSolution:
    """Maximise throughput while the expected cost per slot is at most `interference_limit`."""
    tables = _tables_for(problem.scenario, limits)
    best = _search(problem, tables, limits)
    policy, note = _mixture(best, problem, tables, limits)
    if note:
        warnings.warn(note, ScenarioWarning, stacklevel=3)
    return ConstrainedSolution(best.throughput, best.interference, best.price, policy, note)


def shadow_price(problem: Problem, limits: Limits) -> float:
    return _search(problem, _tables_for(problem.scenario, limits), limits).price


def best_and_cheapest(problem: Problem, limits: Limits) -> tuple[float, tuple[float, float]]:
    """The optimum's throughput, and the throughput and cost of a policy with the least cost."""
    tables = _tables_for(problem.scenario, limits)
    best = _search(problem, tables, limits).throughput
    return best, CornerFinder(problem, tables, limits).cheapest()[:2]


def _tables_for(scenario: Scenario, limits: Limits) -> Tables:
    refuse_hidden_pu("The constrained optimum", scenario)
    return tables_to_solve(scenario, limits, policies=3)  # one on each side, and the next


def _mixture(
    best: _Optimum, problem: Problem, tables: Tables, limits: Limits
) -> tuple[MixturePolicy | StationaryMixture, str]:
    """The optimum's policy, and any note on it."""
    one_coin = MixturePolicy(best.over, best.within, best.weight)
    if not (problem.scenario.continuing and 0 < best.weight < 1):
        return one_coin, ""
    figures = np.array([best.throughput, best.interference])
    # Two parts that hardly ever meet can also make the long run too slow to converge.
    with contextlib.suppress(NotExactError, TooLargeError, NotExtendedError):
        for first, second in _pairs_to_mix(best, problem, tables, limits):
            assert isinstance(first, LookaheadPolicy)
            if policy := stationary_mixture(first, second, best.weight, figures, tables):
                return policy, note_on_runs(policy, tables)
    return one_coin, _ONE_COIN


def _pairs_to_mix(
    best: _Optimum, problem: Problem, tables: Tables, limits: Limits
) -> Iterator[tuple[Policy, Policy]]:
    """The search's own two, and then the best just below and just above the shadow price.

    The first two were solved at other prices, and may spoil the mixture in states that they leave.
    """
    yield best.over, best.within
    prices = best.price * (1 - _NEARBY), best.price * (1 + _NEARBY)
    over, within = (solve_at(problem, tables, price, limits).policy for price in prices)
    yield over, within


def _search(problem: Problem, tables: Tables, limits: Limits) -> _Optimum:
    """Find the shadow price, and two policies that are optimal there.

    Two policies bracket the limit. Solving at the price where they tie either finds a better one,
    which replaces the one on its side, or proves that their mixture is optimal. Policies are
    finitely many and none returns, so this ends. The scenario's own `price` plays no part.
    """
    limit, finder = problem.scenario.interference_limit, CornerFinder(problem, tables, limits)
    over = finder.best_at(0.0)
    # A formula's least cost may be the limit itself, which rounding must not put out of reach.
    slack = 0.0
    if has_formulas(problem.scenario):
        slack = 10 * _ROUNDING * (limit or 1e-3 * tables.largest_cost)
    if over.interference <= limit + slack:
        return _Optimum(over.throughput, over.interference, 0.0, over.policy, over.policy, 1.0)
    within = finder.cheapest()
    if within.interference > limit + slack:
        raise UnreachableLimitError(
            f"No policy can keep interference_limit = {limit:g}: under this cost_formula the "
            f"least mean cost per slot is {within.interference:.6g}."
        )
    while True:
        span = over.interference - within.interference
        price = max(0.0, (over.throughput - within.throughput) / span)
        corner = finder.best_at(price)
        size = max(max(abs(x.throughput), price * abs(x.interference)) for x in (over, within))
        if corner.worth(price) <= within.worth(price) + _ROUNDING * size:
            break
        over, within = (corner, within) if corner.interference > limit + slack else (over, corner)
    weight = max(0.0, (limit - within.interference) / span)
    throughput = weight * over.throughput + (1 - weight) * within.throughput
    return _Optimum(throughput, limit, price, over.policy, within.policy, weight)
