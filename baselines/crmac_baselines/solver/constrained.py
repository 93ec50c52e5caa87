"""Finds the policy with the most throughput among those that keep the interference limit."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.policy import Policy, starting
from crmac_baselines.solver.forward import carry_forward
from crmac_baselines.solver.limits import Limits, refuse_hidden_pu
from crmac_baselines.solver.tables import Tables
from crmac_baselines.solver.unconstrained import solve_at, tables_to_solve
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_ROUNDING = 1e-13  # a relative gain below this is rounding error, not a better policy


class UnreachableLimitError(ValueError):
    """Every policy's mean cost is above `interference_limit`."""


class SilentPolicy(Policy):
    """Everyone sits every slot out."""

    ignores_channel = True

    def act(self, states: States) -> Ints:
        return np.zeros((len(states), 1 + states.n_users), dtype=np.int64)


class MixturePolicy(Policy):
    """Tosses one coin at the start of each episode, and plays `first` with probability `weight`.

    Each row of a batch is one env: its coin is tossed when it shows an episode's first slot. A
    continuing task shows none, so there `predict` goes by `episode_start`.
    """

    def __init__(self, first: Policy, second: Policy, weight: float) -> None:
        super().__init__(first.problem)
        self.first, self.second, self.weight = first, second, weight
        self._heads = np.zeros(0, dtype=np.bool_)

    def components(self) -> list[tuple[float, Policy]]:
        pairs = (self.weight, self.first), (1 - self.weight, self.second)
        return [(weight, policy) for weight, policy in pairs if weight > 0]

    def act(self, states: States) -> Ints:
        return self._act(states, None)

    def begin(self, draws: Floats) -> None:
        self._heads = self._heads[:0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        states, single = self._read(observation)
        return self._write(self._act(states, episode_start), single), None

    def action_probabilities(
        self, observation: Any, state: Any = None, episode_start: Any = None
    ) -> Floats:
        """Those of the policy that each row's coin has picked, so call this after `predict`."""
        states, single = self._read(observation)
        if len(self._heads) != len(states):
            raise ValueError(
                "This policy tosses a coin in predict, and its probabilities are given that coin: "
                "call predict on the same batch first."
            )
        first, second = (part.probabilities_in(states) for part in (self.first, self.second))
        probabilities = np.where(self._heads[:, None], first, second)
        return probabilities[0] if single else probabilities

    def seeded(self, rng: np.random.Generator) -> MixturePolicy:
        twin = copy.copy(self)
        twin._rng, twin.first, twin.second = rng, self.first.seeded(rng), self.second.seeded(rng)
        return twin

    def _act(self, states: States, episode_start: object) -> Ints:
        heads = self._rng.random(len(states)) < self.weight
        if len(self._heads) == len(states):
            scenario = self.problem.scenario
            told = episode_start if scenario.continuing else None
            heads = np.where(starting(states, scenario, told), heads, self._heads)
        self._heads = heads
        return np.where(heads[:, None], self.first.act(states), self.second.act(states))


@dataclass(frozen=True)
class ConstrainedSolution:
    """The optimum of the constrained problem.

    Attributes:
        throughput: The highest mean throughput per slot within the limit.
        interference: The mean cost per slot that goes with it.
        price: The limit's shadow price, which is 0 if the limit is slack.
        policy: A mixture of two deterministic policies, which picks one for each episode.
    """

    throughput: float
    interference: float
    price: float
    policy: MixturePolicy = field(repr=False, compare=False)


class _Corner(NamedTuple):
    """A deterministic policy, as a point of the throughput–interference plane."""

    throughput: float
    interference: float
    policy: Policy

    def worth(self, price: float) -> float:
        return float(reward(price, self.throughput, self.interference))


def constrained_optimum(problem: Problem, limits: Limits) -> ConstrainedSolution:
    """Maximise throughput while the expected cost per slot is at most `interference_limit`.

    Two policies bracket the limit. Solving at the price where they tie either finds a better one,
    which replaces the one on its side, or proves that their mixture is optimal. Policies are
    finitely many and none returns, so this ends. The scenario's own `price` plays no part.
    """
    refuse_hidden_pu("The constrained optimum", problem.scenario)
    tables, limit = tables_to_solve(problem.scenario, limits), problem.scenario.interference_limit
    last_values = None

    def best_at(price: float) -> _Corner:
        nonlocal last_values
        solution = solve_at(problem, tables, price, limits, guess=last_values)
        last_values = solution.policy.values
        return _Corner(solution.throughput, solution.interference, solution.policy)

    over = best_at(0.0)
    # A formula's least cost may be the limit itself, which rounding must not put out of reach.
    slack = 0.0
    if problem.scenario.own_rules(PAYOFF_FIELDS):
        slack = 10 * _ROUNDING * (limit or 1e-3 * tables.largest_cost)
    if over.interference <= limit + slack:
        policy = MixturePolicy(over.policy, over.policy, 1.0)
        return ConstrainedSolution(over.throughput, over.interference, 0.0, policy)
    within = _cheapest(problem, tables, limits)
    if within.interference > limit + slack:
        raise UnreachableLimitError(
            f"No policy can keep interference_limit = {limit:g}: under this cost_formula the "
            f"least mean cost per slot is {within.interference:.6g}."
        )
    while True:
        span = over.interference - within.interference
        price = max(0.0, (over.throughput - within.throughput) / span)
        corner = best_at(price)
        size = max(max(abs(x.throughput), price * abs(x.interference)) for x in (over, within))
        if corner.worth(price) <= within.worth(price) + _ROUNDING * size:
            break
        over, within = (corner, within) if corner.interference > limit + slack else (over, corner)
    weight = max(0.0, (limit - within.interference) / span)
    throughput = weight * over.throughput + (1 - weight) * within.throughput
    policy = MixturePolicy(over.policy, within.policy, weight)
    return ConstrainedSolution(throughput, limit, price, policy)


def _cheapest(problem: Problem, tables: Tables, limits: Limits) -> _Corner:
    """A policy with the least cost. Under formulas, silence may have both a cost and a reward."""
    if not problem.scenario.own_rules(PAYOFF_FIELDS):
        return _Corner(0.0, 0.0, SilentPolicy(problem))
    policy = solve_at(problem, tables.costs_only(), 1.0, limits).policy
    throughput, cost = carry_forward(policy, tables)
    return _Corner(throughput / problem.scenario.horizon, cost / problem.scenario.horizon, policy)
