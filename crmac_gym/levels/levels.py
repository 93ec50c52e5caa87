"""`Levels` is the distribution of a gain or a harvest, quantised to a few values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.levels.chains import SUM_TOLERANCE, checked_transitions, stationary_distribution
from crmac_gym.levels.fading import fading_transitions
from crmac_gym.levels.fitting import fit_chain, nearest
from crmac_gym.support.arrays import Floats, Ints, read_only
from crmac_gym.support.inputs import (
    brief,
    check_correlation,
    check_count,
    check_number,
    known_keys,
    plain,
)
from crmac_gym.traces.readings import measurements

MAX_LEVELS = 1000
_MAX_SUPPORT = 10_000_000
_KEYS = ("mean", "levels", "correlation", "values", "probabilities", "transitions")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Levels:
    """A distribution on finitely many non-negative values.

    `values` ascend and `probabilities` are positive: equal values merge, impossible ones go.
    A distribution or samples are cut into equally likely bins that stand at their conditional
    means, which keeps the mean. A discrete distribution keeps each value in one bin. It, or
    samples, with no more values than levels stays as it is.

    With memory, `transitions[i, j]` is the probability of level j after level i, and
    `probabilities` is the stationary distribution. Without, it is None.
    """

    values: Floats
    probabilities: Floats
    transitions: Floats | None = None
    _recipe: dict[str, Any] | None = None
    _samples: tuple[Floats, Floats] | None = None  # the points and weights that it was cut from

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        points, weights = _numbers("values", values), _numbers("probabilities", probabilities)
        if len(points) != len(weights):
            raise ValueError(
                f"{len(points)} values have {len(weights)} probabilities; give one for each value"
            )
        total = math.fsum(weights)
        if abs(total - 1) > SUM_TOLERANCE:
            raise ValueError(f"probabilities sum to {total:.9g}; make them sum to 1")
        if abs(total - 1) > 1e-12:  # below this, dividing would only break exact round trips
            weights = weights / total
        distinct, position = np.unique(points[weights > 0], return_inverse=True)
        merged = np.bincount(position, weights[weights > 0])
        self._with(values=read_only(distinct), probabilities=read_only(merged))

    @classmethod
    def exponential(cls, mean: float, levels: int, correlation: float = 0.0) -> Levels:
        """Rayleigh fading: an exponential power gain, with this correlation from slot to slot."""
        mean, levels = check_number("mean", mean), _level_count(levels)
        correlation = check_correlation("correlation", correlation)
        survival = np.arange(levels, 0, -1) / levels
        mass_above = np.append(survival * (1 - np.log(survival)), 0.0)
        distribution = cls._equally_likely(mean * levels * (mass_above[:-1] - mass_above[1:]))
        recipe = {"mean": mean, "levels": levels}
        if correlation and len(distribution) == levels > 1:
            recipe["correlation"] = correlation
            distribution._with(transitions=read_only(fading_transitions(levels, correlation)))
        return distribution._with(_recipe=recipe)

    @classmethod
    def markov(cls, values: ArrayLike, transitions: ArrayLike) -> Levels:
        """A chain on distinct values, given in any order. Every level must reach every other."""
        points = _numbers("values", values)
        if len(set(points)) < len(points):
            raise ValueError(f"values = {brief(values)}: a chain's values must be distinct")
        order = np.argsort(points)
        matrix = checked_transitions(transitions, points)[np.ix_(order, order)]
        probabilities = np.maximum(stationary_distribution(matrix), np.finfo(np.float64).tiny)
        return cls(points[order], probabilities)._with(transitions=read_only(matrix))

    @classmethod
    def from_trace(cls, trace: ArrayLike, levels: int) -> Levels:
        """A chain fitted to readings in time order. For harvests, use `Scenario.fit`."""
        readings = _column("trace", trace)
        distribution = cls.markov(*fit_chain("trace", readings, _level_count(levels)))
        return distribution._with(
            _samples=(readings.copy(), np.full(len(readings), 1 / len(readings)))
        )

    @classmethod
    def from_distribution(cls, distribution: Any, levels: int) -> Levels:
        """A frozen SciPy distribution, such as `scipy.stats.gamma(2)`, continuous or discrete."""
        from scipy.integrate import quad

        levels = _level_count(levels)
        try:
            lowest, mean = float(distribution.support()[0]), float(distribution.mean())
            distribution.ppf(0.5)
        except (AttributeError, TypeError):
            raise ValueError(
                f"distribution = {brief(distribution)}: give a frozen SciPy distribution, "
                "such as scipy.stats.gamma(2)"
            ) from None
        if not (lowest >= 0 and math.isfinite(mean)):
            raise ValueError(
                f"distribution starts at {lowest:g} and has mean {mean:g}; "
                "give one with no negative values and a finite mean"
            )
        if hasattr(distribution, "pmf"):
            return cls._grouped(*_atoms(distribution), levels)
        edges = np.arange(levels) / levels
        masses = [quad(distribution.ppf, low, high)[0] for low, high in pairwise(edges)]
        # The top bin takes what is left of the mean, which spares integrating a heavy tail.
        return cls._equally_likely(levels * np.array([*masses, mean - sum(masses)]))

    @classmethod
    def from_samples(cls, samples: ArrayLike, levels: int) -> Levels:
        """Measured samples. Ties, such as a solar trace's zeros, merge into one level."""
        levels, readings = _level_count(levels), _column("samples", samples)
        points, counts = np.unique(readings, return_counts=True)
        cut = cls._cut if len(points) > levels else cls._grouped
        distribution = cut(points, counts.astype(np.float64), levels)
        return distribution._with(_samples=(points, counts / len(readings)))

    @classmethod
    def from_dict(cls, law: Mapping[str, object]) -> Levels:
        """The arguments of `exponential`, of `Levels` itself, or of `markov`."""
        given = known_keys("key of a distribution", law, _KEYS)
        if given.keys() - {"correlation"} == {"mean", "levels"}:
            return cls.exponential(**given)
        if given.keys() == {"values", "probabilities"}:
            return cls(**given)
        if given.keys() == {"values", "transitions"}:
            return cls.markov(**given)
        raise ValueError(
            "a distribution needs either mean and levels, with an optional correlation, or "
            "values and probabilities, or values and transitions"
        )

    def to_dict(self) -> dict[str, Any]:
        if self._recipe:
            return dict(self._recipe)
        if self.transitions is not None:
            return {"values": self.values.tolist(), "transitions": self.transitions.tolist()}
        return {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}

    @property
    def mean(self) -> float:
        return float(self._recipe["mean"] if self._recipe else self.values @ self.probabilities)

    def nearest(self, values: Floats) -> Ints:
        """The index of the level nearest to each value."""
        return nearest(self.values, values)

    def without_memory(self) -> Levels:
        """The same distribution, drawn afresh in each slot."""
        if self._recipe:
            return Levels.exponential(self._recipe["mean"], self._recipe["levels"])
        return Levels(self.values, self.probabilities)

    def capped_means(self, cap: float) -> tuple[float, float]:
        """The mean of min(X, cap): by the levels, and by the samples that they came from."""
        own = self.values, self.probabilities
        by_levels, by_samples = (np.minimum(x, cap) @ p for x, p in (own, self._samples or own))
        return float(by_levels), float(by_samples)

    def _with(self, **fields: object) -> Levels:
        """For constructors only."""
        vars(self).update(fields)
        return self

    @classmethod
    def _equally_likely(cls, values: Floats) -> Levels:
        return cls(values, np.full(len(values), 1 / len(values)))

    @classmethod
    def _grouped(cls, points: Floats, weights: Floats, levels: int) -> Levels:
        """Runs of neighbouring points, each as near to an equal part of what is left as it gets."""
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        if len(points) <= levels:
            return cls(points, weights)
        starts = [0]
        for left in range(levels, 1, -1):
            rest = weights[starts[-1] :]
            misses = np.abs(rest[: len(rest) - left + 1].cumsum() - rest.sum() / left)
            starts.append(starts[-1] + 1 + int(misses.argmin()))
        probabilities, alone = (
            np.add.reduceat(weights, starts),
            np.diff([*starts, len(points)]) == 1,
        )
        means = np.add.reduceat(points * weights, starts) / probabilities
        return cls(np.where(alone, points[starts], means), probabilities)

    @classmethod
    def _cut(cls, points: Floats, weights: Floats, levels: int) -> Levels:
        """Bins of equal weight; a point that straddles an edge is shared between two."""
        above = np.cumsum(weights)
        below = above - weights
        means = []
        for low, high in pairwise(np.arange(levels + 1) * above[-1] / levels):
            inside = slice(np.searchsorted(above, low, "right"), np.searchsorted(below, high))
            shares = np.minimum(above[inside], high) - np.maximum(below[inside], low)
            means.append(points[inside] @ (shares / shares.sum()))
        return cls._equally_likely(np.array(means))

    def __len__(self) -> int:
        return len(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Levels) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return Levels.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={value}" for key, value in self.to_dict().items())
        maker = ".exponential" if self._recipe else "" if self.transitions is None else ".markov"
        return f"Levels{maker}({keywords})"

    def _key(self) -> tuple[float, ...]:
        probabilities = self.probabilities if self.transitions is None else self.transitions.ravel()
        return (self.transitions is None, *self.values.tolist(), *probabilities.tolist())


def _level_count(levels: int) -> int:
    return check_count("levels", levels, high=MAX_LEVELS)


def _column(name: str, given: ArrayLike) -> Floats:
    readings = measurements(name, given)
    if readings.size == 0 or np.squeeze(readings).ndim > 1:
        raise ValueError(f"{name} has shape {readings.shape}; give one non-empty column")
    return readings.ravel()


def _numbers(name: str, given: ArrayLike) -> Floats:
    items = plain(given)
    if not isinstance(items, list | tuple) or not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError(f"{name} = {brief(given)}: give a list of 1 to {MAX_LEVELS:,} numbers")
    return np.array([check_number(f"{name}[{i}]", item) for i, item in enumerate(items)])


def _atoms(distribution: Any) -> tuple[Floats, Floats]:
    """The points and weights of a discrete SciPy distribution."""
    lowest, highest = distribution.support()[0], distribution.ppf(1 - 1e-15)
    unshifted = getattr(distribution, "dist", distribution)
    if (listed := getattr(unshifted, "xk", None)) is not None:
        return (listed - listed[0] + lowest).astype(np.float64), unshifted.pk
    if highest - lowest >= _MAX_SUPPORT:
        raise ValueError("distribution has too many points; draw from it and use from_samples")
    points = lowest + np.arange(round(highest - lowest) + 1.0)
    # Shifted by a fraction, a point may miss its place by rounding, where `pmf` gives 0.
    weights, steps = distribution.pmf(points), np.diff(distribution.cdf(points + 0.5), prepend=0)
    return points, np.where(weights > 0, weights, steps)
