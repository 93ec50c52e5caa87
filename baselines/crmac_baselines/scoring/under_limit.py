"""What a policy earns in the constrained problem, and the optimum that this is compared with."""

import math
from functools import lru_cache
from typing import NamedTuple

from crmac_baselines.policy import NotExactError
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.optima.constrained import UnreachableLimitError, best_and_cheapest
from crmac_baselines.solver.refusals import NotExtendedError
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem

_AT_THE_LIMIT = 1e-9  # a cost that is over by less than this share is rounding error


class ConstrainedReference(NamedTuple):
    """What a policy's figures are set against in the constrained problem."""

    throughput: float  # the optimum's
    limit: float
    cheapest: tuple[float, float]  # the throughput and the cost of a policy with the least cost

    def earned(self, throughput: float, interference: float) -> float:
        return within_limit(throughput, interference, self.limit, self.cheapest)


def within_limit(
    throughput: float, interference: float, limit: float, cheapest: tuple[float, float] = (0, 0)
) -> float:
    """The throughput of playing a policy in just so many episodes as keep the limit.

    The others have the `cheapest` figures, which in the built-in model are those of silence. It is
    NaN if the policy cannot be played at all, as one that sends cannot at a limit of 0.
    """
    idle_throughput, idle_cost = cheapest
    if not is_over(interference, max(limit, idle_cost), idle_cost):
        return throughput
    if limit <= idle_cost:
        return math.nan
    played = (limit - idle_cost) / (interference - idle_cost)
    return played * throughput + (1 - played) * idle_throughput


def is_over(interference: float, limit: float, least_cost: float = 0.0) -> bool:
    """By more than rounding error. Where costs can be negative, they may cancel to a limit of 0."""
    return interference - limit > _AT_THE_LIMIT * max(limit, -least_cost)


@lru_cache(maxsize=256)
def constrained_reference(scenario: Scenario, limits: Limits) -> ConstrainedReference | None:
    """None where the constrained optimum is not known, or no policy keeps the limit."""
    try:
        throughput, cheapest = best_and_cheapest(Problem(scenario), limits)
    except (TooLargeError, NotExtendedError, NotExactError, UnreachableLimitError):
        return None
    return ConstrainedReference(throughput, scenario.interference_limit, cheapest)


def is_constrained(scenario: Scenario, optimal_interference: float) -> bool:
    """Whether nothing but the limit holds the cost down, given that of the priced optimum."""
    return scenario.price == 0 and is_over(optimal_interference, scenario.interference_limit)
