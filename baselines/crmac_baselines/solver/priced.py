"""The exact optimum of the priced problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from crmac_baselines.solver.bellman import induct
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Estimate, Limits, Size
from crmac_baselines.solver.lookahead import LookaheadPolicy
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_baselines.unwrapping import ProblemLike, as_problem
from crmac_gym import Scenario
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Array

SOLUTION_FORMAT = FileFormat("solution", 1)
_FIGURES = ("episode_return", "throughput", "interference")
_EXPORT_BATCH = 1 << 16


@dataclass(frozen=True)
class Solution:
    """The optimal return, and the mean throughput and interference per slot that go with it."""

    episode_return: float
    throughput: float
    interference: float
    policy: LookaheadPolicy = field(repr=False, compare=False)

    @property
    def scenario(self) -> Scenario:
        return self.policy.problem.scenario

    def lookup_table(self, limits: Limits = DEFAULT_LIMITS) -> Array:
        """The paper's table: `table[slot, *g levels, *h levels, *batteries]` is the action.

        The index is a `"multidiscrete"` observation, and the entry a `"multidiscrete"` action.
        """
        scenario, codec = self.scenario, self.policy.problem.observation_codec
        shape, width = (scenario.horizon, *codec.grid.sizes[1:]), 1 + scenario.n_users
        count, work = math.prod(shape), Size(scenario).evaluating().work
        limits.require("The lookup table", Estimate(2 * width * count, work))
        table = np.empty((count, width), dtype=np.int16)
        for first in range(0, count, _EXPORT_BATCH):
            flat = np.arange(first, min(first + _EXPORT_BATCH, count))
            states = codec.states_at(np.column_stack(np.unravel_index(flat, shape)))
            table[flat] = self.policy.act(states)
        return table.reshape(*shape, width)

    def save(self, path: PathLike) -> None:
        """Write an `.npz` file that holds the scenario and the values, without pickle."""
        header = {"scenario": self.scenario.to_dict()} | {f: getattr(self, f) for f in _FIGURES}
        SOLUTION_FORMAT.write_arrays(path, header, {"values": self.policy.values})

    @classmethod
    def load(
        cls, path: PathLike, problem: ProblemLike | None = None, *, limits: Limits = DEFAULT_LIMITS
    ) -> Solution:
        """Read a saved solution. One made for another scenario than `problem`'s is refused."""
        with SOLUTION_FORMAT.read_arrays(path) as (header, arrays):
            scenario = Scenario.from_dict(header["scenario"])
            size = Size(scenario)
            limits.require("Loading it", size.tables())
            episode_return, throughput, interference = (float(header[f]) for f in _FIGURES)
            values = np.ascontiguousarray(arrays["values"], dtype=np.float64)
            if values.shape != (scenario.horizon, size.batteries) or not np.isfinite(values).all():
                raise ValueError("its values do not fit its scenario")
        wanted = Problem(scenario) if problem is None else as_problem(problem)
        if differing := [name for name, own in scenario if own != getattr(wanted.scenario, name)]:
            raise ValueError(
                f"{path} was made for another scenario, which differs in {', '.join(differing)}; "
                "solve this one instead."
            )
        policy = LookaheadPolicy(wanted, Tables(scenario), scenario.price, values)
        return cls(episode_return, throughput, interference, policy)


def solve(problem: ProblemLike = "default", *, limits: Limits = DEFAULT_LIMITS) -> Solution:
    """The policy with the highest expected return, by exact backward induction.

    For the unquantised env this solves the quantised scenario, and the policy plays there by
    looking up the nearest grid point. Raises `TooLargeError` past `limits`.
    """
    resolved = as_problem(problem)
    return solve_at(resolved, tables_to_solve(resolved.scenario, limits), resolved.scenario.price)


def solve_all_sensing(problem: Problem, limits: Limits = DEFAULT_LIMITS) -> Solution:
    """The paper's heuristic: the best policy in which everyone who can afford to sense does."""
    tables = tables_to_solve(problem.scenario, limits, all_sense=True)
    return solve_at(problem, tables, problem.scenario.price)


def saved_scenario(path: PathLike) -> Scenario:
    """The scenario in a solution file, without building its tables."""
    with SOLUTION_FORMAT.read_arrays(path) as (header, _):
        return Scenario.from_dict(header["scenario"])


def tables_to_solve(scenario: Scenario, limits: Limits, all_sense: bool = False) -> Tables:
    limits.require("An exact solution", Size(scenario).solving())
    return Tables(scenario, all_sense)


def solve_at(problem: Problem, tables: Tables, price: float) -> Solution:
    values, episode_return, episode_cost = induct(tables, price)
    horizon = problem.scenario.horizon
    return Solution(
        episode_return=episode_return,
        throughput=(episode_return + price * episode_cost) / horizon,
        interference=episode_cost / horizon,
        policy=LookaheadPolicy(problem, tables, price, values),
    )


@lru_cache(maxsize=1)
def optimum(scenario: Scenario, limits: Limits) -> Solution:
    """The last solution, shared by scores, diagnoses and the parts of a report."""
    return solve(scenario, limits=limits)


@lru_cache(maxsize=256)
def optimal_return(scenario: Scenario, limits: Limits) -> float:
    """Small enough to remember for many scenarios."""
    return optimum(scenario, limits).episode_return
