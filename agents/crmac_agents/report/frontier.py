"""Finds the most throughput at each level of interference, by solving at a range of prices.

The frontier is concave, and is drawn as chords between optima. A chord runs below the frontier, so
a good policy could stand above it. Wherever one does, the solve at that chord's slope is added.
"""

from itertools import pairwise

import numpy as np

from crmac_agents.results import ConstrainedOptimum, Results
from crmac_agents.stored_score import Score
from crmac_baselines.solver.bellman.belief import BeliefController
from crmac_baselines.solver.bellman.lookahead import LookaheadPolicy
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.unconstrained import solve_at
from crmac_gym.model.rules import reward

_PRICES = 25  # odd, so that the shadow price is among them
_PRICE_RANGE = 30  # times the shadow price, and as many times below it
_MOST_ADDED = 40
_ROUNDING = 1e-9  # of a chord's throughput


def frontier(
    optimal: LookaheadPolicy | BeliefController, results: Results, limits: Limits
) -> list[ConstrainedOptimum]:
    """The optima by rising price. No exact score of `results` lies above their chords."""
    guess, found = optimal.values, {}

    def add(price: float) -> None:
        nonlocal guess
        best = solve_at(optimal.problem, optimal.tables, price, limits, guess=guess)
        guess = best.policy.values
        point = {"throughput": best.throughput, "interference": best.interference}
        found[price] = ConstrainedOptimum(price=price, **point)

    own_price = optimal.problem.scenario.price
    spread = _central_price(results, own_price) * np.geomspace(
        1 / _PRICE_RANGE, _PRICE_RANGE, _PRICES
    )
    for price in sorted({0.0, own_price, *spread.tolist()}):
        add(price)
    exact = [entry.score for entry in results.entries if entry.score.episodes is None]
    for _ in range(_MOST_ADDED):
        slopes = _slopes_passed([found[price] for price in sorted(found)], exact) - found.keys()
        if not slopes:
            break
        add(min(slopes))
    return [found[price] for price in sorted(found)]


def _slopes_passed(points: list[ConstrainedOptimum], scores: list[Score]) -> set[float]:
    """The slope of each chord that has one of the scores above it."""
    slopes = set()
    for more, less in pairwise(points):
        for score in scores:
            if less.interference < score.interference < more.interference:
                slope = (more.throughput - less.throughput) / (
                    more.interference - less.interference
                )
                above = reward(
                    slope,
                    score.throughput - less.throughput,
                    score.interference - less.interference,
                )
                if above > _ROUNDING * max(abs(more.throughput), abs(less.throughput)):
                    slopes.add(max(slope, 0.0))
    return slopes


def _central_price(results: Results, own_price: float) -> float:
    """A price at which interference matters, in the scenario's own units."""
    constrained = results.constrained
    assert constrained is not None
    if price := constrained.price or own_price:
        return price
    if constrained.throughput and constrained.interference:
        return abs(constrained.throughput / constrained.interference)
    return 1.0
