"""Print the solves, the proved gap and the true error of `trade_off` on some presets.

The last column is the number of solves that proves 0.1%.
"""

import sys
from unittest import mock

import numpy as np

from crmac_baselines import solve, trade_off
from crmac_baselines.solver.optima import constrained

for name in sys.argv[1:] or ["small", "default", "paper", "queue", "rf-powered", "sharing"]:
    with mock.patch.object(constrained, "solve_at", wraps=constrained.solve_at) as solves:
        curve = trade_off(name)
    # The curve is farthest above a segment at the optimum whose price is that segment's slope.
    slopes = np.diff(curve.throughput) / np.diff(curve.interference)
    optima = (solve(curve.scenario.replace(price=slope)) for slope in slopes)
    error = max(
        x.throughput - np.interp(x.interference, curve.interference, curve.throughput)
        for x in optima
    )
    largest = np.abs(curve.throughput).max()
    with mock.patch.object(constrained, "solve_at", wraps=constrained.solve_at) as needed:
        assert not trade_off(name, max_solves=100).note
    print(
        f"| `{name}` | {solves.call_count} | {curve.gap / largest:.3%} | {error / largest:.3%} "
        f"| {needed.call_count} |"
    )
