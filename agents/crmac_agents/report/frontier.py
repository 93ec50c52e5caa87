"""Finds the report's frontier: the curve of `trade_off`, only as finely as a figure needs it."""

import sys

from crmac_agents.results import ConstrainedOptimum, Results
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.trade_off import Point, trace_curve
from crmac_baselines.solver.optima.unconstrained import optimum, solve_at
from crmac_gym import Scenario

_TOLERANCE = 0.02
_NEARBY = 0.8, 1.25  # times the leader's price, where the report has a closer view


def frontier(scenario: Scenario, results: Results, limits: Limits) -> list[ConstrainedOptimum]:
    """The optima by rising price. No exact score of `results` lies above their chords."""
    dp, constrained = optimum(scenario, limits), results.constrained
    assert constrained is not None
    problem, tables = dp.policy.problem, dp.policy.tables
    known = [Point(dp.interference, dp.throughput, scenario.price), Point(**dict(constrained))]
    for price in {factor * (scenario.price or constrained.price) for factor in _NEARBY} - {0}:
        best = solve_at(problem, tables, price, limits, guess=dp.policy.values)
        known.append(Point(best.interference, best.throughput, price))
    exact = [entry.score for entry in results.entries if entry.score.episodes is None]
    scores = [(score.interference, score.throughput) for score in exact]
    curve = trace_curve(problem, tables, limits, _TOLERANCE, known, scores)
    # JSON has no infinity.
    finite = (x._replace(price=min(x.price, sys.float_info.max)) for x in reversed(curve.points))
    return [ConstrainedOptimum(**point._asdict()) for point in finite]
