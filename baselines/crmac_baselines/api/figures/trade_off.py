"""The public function for the curve of the best throughput against the mean cost."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from crmac_baselines.api.figures.axes import given_or_new, interference_label, throughput_label
from crmac_baselines.problems import ProblemLike, problem_to_solve
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.optima.trade_off import (
    FEWEST_SOLVES,
    MOST_SOLVES,
    TOLERANCE,
    USUAL_SOLVES,
    trace_curve,
)
from crmac_baselines.solver.optima.unconstrained import tables_to_solve
from crmac_baselines.solver.refusals import refuse_hidden_pu
from crmac_gym import Scenario
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class TradeOff:
    """What `trade_off` finds: exact optima, from the least cost to the most throughput.

    `np.interp(limit, curve.interference, curve.throughput)` is the throughput at any limit from the
    first point on. No policy keeps a lower limit, and beyond the last point the limit is slack.

    Attributes:
        interference: Each point's mean cost per slot, in rising order.
        throughput: Its mean throughput per slot.
        price: A price at which it has the best return. The last is 0. The first is infinite if no
            solve was left to find it, and that point's throughput is then right to within `gap`.
        gap: The optimum at any limit is proved to lie at most this much throughput above the
            straight lines between the points. It never lies below them.
        note: It says so if `gap` is more than 0.1% of the largest throughput, and is else empty.
        scenario: The scenario that was solved.
    """

    interference: Floats
    throughput: Floats
    price: Floats
    gap: float
    note: str
    scenario: Scenario = field(repr=False)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the throughput against the interference, and label the axes.

        Args:
            ax: The Matplotlib axes to draw on. By default they are those of a new figure.
            **style: Passed to Matplotlib's `plot`, such as `label` and `color`.

        Returns:
            The axes. `ax.figure.savefig(...)` writes the figure.
        """
        ax = given_or_new(ax)
        style.setdefault("marker", ".")
        ax.plot(self.interference, self.throughput, **style)
        ax.set(xlabel=interference_label(self.scenario), ylabel=throughput_label(self.scenario))
        return ax


def trade_off(
    problem: ProblemLike = "default",
    *,
    max_solves: int = USUAL_SOLVES,
    limits: Limits = DEFAULT_LIMITS,
) -> TradeOff:
    """Find the most throughput at every limit on the mean cost.

    It stops once the straight lines between its points are proved to be within 0.1% of the largest
    throughput of what `solve_constrained` gives. If `max_solves` prove less, the result's `note`
    says how much.

    Args:
        problem: A scenario or an env, as for `solve`. Its own `price` and `interference_limit`
            play no part.
        max_solves: The most solves to spend, from 3 to 200.
        limits: The most memory and work to spend on each solve.

    Returns:
        The curve's points, a bound on its error, and `plot`.

    Raises:
        TooLargeError: If solving would pass `limits`.
        ValueError: If the PU is hidden.

    Example:
        >>> import numpy as np
        >>> from crmac_baselines import trade_off
        >>> curve = trade_off("small")
        >>> print(f"{np.interp(0.01, curve.interference, curve.throughput):.3f}")
        0.187
    """
    resolved = problem_to_solve(problem)
    scenario = resolved.scenario
    refuse_hidden_pu("The trade-off curve", scenario)
    max_solves = check_count("max_solves", max_solves, FEWEST_SOLVES, MOST_SOLVES)
    tables = tables_to_solve(scenario, limits, policies=2)
    points, gap = trace_curve(resolved, tables, limits, max_solves=max_solves)
    interference, throughput, price = np.array(points).T.copy()
    largest, note = np.abs(throughput).max(), ""
    if gap > TOLERANCE * largest:
        note = (
            f"After {max_solves} solves, the lines between the points are proved to be within "
            f"{gap / largest:.3%} of the largest throughput. Raise max_solves to prove "
            f"{TOLERANCE:.1%} or less. solve_constrained is exact at any one limit."
        )
    return TradeOff(interference, throughput, price, gap, note, scenario)
