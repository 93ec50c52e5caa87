"""Finds the most throughput at every mean cost, by the sandwich algorithm.

That curve is concave. The optimum at a price λ is a point of it, and no policy lies above the
*supporting line* of slope λ through that point. So the curve lies between the chords that join the
points and the lowest of those lines. Over each chord the two leave a triangle, whose height is the
chord's *gap*. Each solve splits the chord with the largest gap.

A solve at the chord's own slope halves it, or proves that no point lies above it. Halving alone
leaves some gaps four times as large as others when the solves run out. So a chord that is due for
five pieces, say, is split three to two, going by the parabola that fits its triangle.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.constrained import CornerFinder
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.envs.problem import Problem

USUAL_SOLVES = 40
FEWEST_SOLVES = 3  # the two ends, and the tie at a price of 0
MOST_SOLVES = 200  # planning where to solve takes time as their cube
TOLERANCE = 1e-3
_ROUNDING = 1e-11  # of the largest figure of its kind
_LEAST_COST_SIZE = 1e-4  # of a slot's largest cost; where costs cancel, means are rounding error
_TIE_BREAKING = 1e-6  # of the curve's mean slope


class Point(NamedTuple):
    """A policy's figures, and a price at which it is optimal. An infinite one proves least cost."""

    interference: float
    throughput: float
    price: float


class Curve(NamedTuple):
    points: list[Point]  # by rising interference
    gap: float  # no policy has more throughput than this above the chords


def trace_curve(
    problem: Problem,
    tables: Tables,
    limits: Limits,
    tolerance: float = TOLERANCE,
    known: Sequence[Point] = (),
    scores: Sequence[tuple[float, float]] = (),
    max_solves: int = USUAL_SOLVES,
) -> Curve:
    """The curve from the least cost to the most throughput, in at most `max_solves` solves.

    `tolerance` is a share of the best throughput or of the curve's rise, whichever is smaller.
    `known` optima save solves. No (interference, throughput) of `scores` is left above a chord.
    """
    finder = CornerFinder(problem, tables, limits)

    def optimum_at(price: float) -> Point:
        corner = finder.best_at(price) if price < math.inf else finder.cheapest()
        progress.advance()
        return Point(corner.interference, corner.throughput, price)

    with ProgressBar("Tracing the trade-off", max_solves) as progress:
        found = [optimum_at(0.0), optimum_at(math.inf)]
        sandwich = _Sandwich(found, tables.largest_cost)
        if sandwich.chords:
            # Of the policies that tie at a price of 0, a slight price picks the cheapest.
            found.append(optimum_at(_TIE_BREAKING * sandwich.chords[0].slope))
        while True:
            sandwich, before = _Sandwich([*found, *known], tables.largest_cost), sandwich
            # After a solve that found nothing new, the curve is no parabola: try the chord's slope.
            found_more = len(sandwich.points) > len(before.points)
            solves_left = max_solves - finder.solves
            price = sandwich.price_to_narrow(tolerance, solves_left if found_more else 0)
            price = price or sandwich.price_to_cover(scores)
            if price is None or not solves_left:
                return Curve(sandwich.points, max((x.gap for x in sandwich.chords), default=0.0))
            found.append(optimum_at(price))


class _Chord(NamedTuple):
    """A chord, with the triangle that the supporting lines through its ends leave above it."""

    slope: float
    gap: float
    left: tuple[float, float]  # the width and the rise of the triangle's side from the left end
    right: tuple[float, float]  # and those of its side up to the right end

    @classmethod
    def between(cls, first: Point, last: Point, prices: Collection[float]) -> _Chord:
        """Of the `prices` that were solved at, the nearest to its slope give those lines."""
        width, rise = last.interference - first.interference, last.throughput - first.throughput
        slope = rise / width
        steeper, flatter = (
            min(x for x in prices if x >= slope),
            max(x for x in prices if x <= slope),
        )
        share = (slope - flatter) / (steeper - flatter) if steeper > flatter else 1.0
        right = (1 - share) * width, (1 - share) * width * flatter
        return cls(slope, (slope - flatter) * right[0], (share * width, rise - right[1]), right)

    def gap_of_pieces(self, count: int) -> float:
        """What splitting it into so many would leave, if the curve were the parabola."""
        if count == 1:
            return self.gap
        left, right = self.left[0], self.right[0]
        return 2 * (left + right) * self.gap / (count * (math.sqrt(left) + math.sqrt(right))) ** 2

    def price_after(self, share: float) -> float:
        """The parabola's slope after this share of some pieces with equal gaps."""
        first, last = math.sqrt(self.left[0]), math.sqrt(self.right[0])
        along = share * ((2 - share) * first + share * last) / (first + last)
        width, rise = (1 - along) * np.array(self.left) + along * np.array(self.right)
        return float(rise / width)


class _Sandwich:
    """What some optima prove about the curve. Chord k joins `points[k]` to `points[k + 1]`."""

    def __init__(self, optima: Sequence[Point], largest_cost: float) -> None:
        costs, throughputs, _ = map(float, np.abs(optima).max(axis=0))
        self._same_cost = _ROUNDING * max(costs, _LEAST_COST_SIZE * largest_cost)
        self._same_throughput = _ROUNDING * throughputs
        self.points = [self._with_least_price(x, optima) for x in self._undominated(optima)]
        prices = [x.price for x in optima]
        self.chords = [_Chord.between(*ends, prices) for ends in pairwise(self.points)]

    def price_to_narrow(self, tolerance: float, solves_left: int) -> float | None:
        """The price that splits the chord with the largest gap, unless that is small enough."""
        least, most = self.points[0].throughput, self.points[-1].throughput
        enough = tolerance * min(abs(most), most - least) + self._same_throughput
        widest = max(self.chords, key=lambda chord: chord.gap, default=None)
        if widest is None or widest.gap <= enough:
            return None
        pieces = dict.fromkeys(self.chords, 1)
        for _ in range(solves_left):
            worst = max(pieces, key=lambda chord: chord.gap_of_pieces(pieces[chord]))
            if worst.gap_of_pieces(pieces[worst]) <= enough:
                break
            pieces[worst] += 1
        count = pieces[widest]
        return widest.price_after(math.ceil(count / 2) / count) if count > 1 else widest.slope

    def price_to_cover(self, scores: Sequence[tuple[float, float]]) -> float | None:
        """The slope of a chord with a score above it, or with a left end that may be too low."""
        for (first, last), chord in zip(pairwise(self.points), self.chords, strict=True):
            heights = (
                throughput - first.throughput - chord.slope * (cost - first.interference)
                for cost, throughput in scores
                if first.interference <= cost <= last.interference
            )
            passed = max(heights, default=0) > self._same_throughput
            if chord.gap > 0 and (passed or first.price == math.inf):
                return chord.slope
        return None

    def _undominated(self, optima: Sequence[Point]) -> list[Point]:
        """Without any that another matches in one figure and beats in the other, or repeats."""
        kept: list[Point] = []
        for point in sorted(optima):
            if kept and point.throughput <= kept[-1].throughput + self._same_throughput:
                continue
            if kept and point.interference <= kept[-1].interference + self._same_cost:
                kept[-1] = point._replace(interference=kept[-1].interference)
            else:
                kept.append(point)
        return kept

    def _with_least_price(self, point: Point, optima: Sequence[Point]) -> Point:
        def ties_with(other: Point) -> bool:
            saved = other.interference - point.interference + self._same_cost
            return (
                other.throughput - point.throughput <= other.price * saved + self._same_throughput
            )

        prices = (x.price for x in optima if x.price < point.price and ties_with(x))
        return point._replace(price=min(prices, default=point.price))
