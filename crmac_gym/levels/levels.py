"""`Levels` is the distribution of a gain or a harvest, quantised to a few values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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
    """The distribution of a gain, a harvest or arrivals, on a few non-negative values.

    Equal values merge, and those with no probability are dropped. The class methods make one from
    an exponential or any other distribution, from samples, or as a Markov chain.

    Args:
        values: The values, in any order.
        probabilities: The probability of each value. They must add up to 1.

    Attributes:
        values: The levels, in ascending order.
        probabilities: The probability of each level. For a chain, this is its stationary
            distribution.
        transitions: For a chain, `transitions[i, j]` is the probability of level j after level i.
            Otherwise it is None.

    Raises:
        ValueError: If a number is negative, the lengths differ, or the sum is not 1.

    Example:
        >>> from crmac_gym import Levels
        >>> Levels([0, 0.8], [0.75, 0.25]).mean
        0.2
        >>> Levels.exponential(mean=1, levels=2).values.round(3).tolist()
        [0.307, 1.693]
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
        """Quantise an exponential distribution, which is the power gain of Rayleigh fading.

        It is cut into equally likely bins. Each stands at its conditional mean, which keeps the
        mean.

        Args:
            mean: The mean.
            levels: The number of bins.
            correlation: The correlation of one slot's value with the next, from 0 to below 1. Above
                0, the result is a Markov chain.

        Returns:
            The quantised distribution.

        Raises:
            ValueError: If a number is out of its range.
        """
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
        """Make a Markov chain. Each episode starts from its stationary distribution.

        Args:
            values: Distinct values, in any order.
            transitions: The probability of each value (column) after each value (row).

        Returns:
            The chain, with its values in ascending order.

        Raises:
            ValueError: If values repeat, a row does not add up to 1, or some level cannot be
                reached from another.
        """
        points = _numbers("values", values)
        if len(set(points)) < len(points):
            raise ValueError(f"values = {brief(values)}: a chain's values must be distinct")
        order = np.argsort(points)
        matrix = checked_transitions(transitions, points)[np.ix_(order, order)]
        probabilities = np.maximum(stationary_distribution(matrix), np.finfo(np.float64).tiny)
        return cls(points[order], probabilities)._with(transitions=read_only(matrix))

    @classmethod
    def from_trace(cls, trace: ArrayLike, levels: int) -> Levels:
        """Fit a Markov chain to measurements. For harvests, prefer `Scenario.fit`.

        Args:
            trace: One reading for each slot, in time order.
            levels: The most levels to use.

        Returns:
            A chain with the trace's mean.

        Raises:
            ValueError: If the trace is not one column of finite, non-negative numbers.
        """
        readings = _column("trace", trace)
        distribution = cls.markov(*fit_chain("trace", readings, _level_count(levels)))
        return distribution._with(
            _samples=(readings.copy(), np.full(len(readings), 1 / len(readings)))
        )

    @classmethod
    def from_distribution(cls, distribution: Any, levels: int) -> Levels:
        """Quantise a SciPy distribution, keeping its mean.

        A continuous one is cut into equally likely bins, each at its conditional mean. A discrete
        one keeps each value in one bin, and stays as it is if it has no more values than `levels`.

        Args:
            distribution: A frozen distribution, such as `scipy.stats.gamma(2)`.
            levels: The most levels to use.

        Returns:
            The quantised distribution.

        Raises:
            ValueError: If the distribution has negative values or no finite mean.
        """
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
        """Quantise measured samples, keeping their mean and ignoring their order.

        They are cut into equally likely bins, and ties such as a solar trace's zeros merge into one
        level. Samples with no more distinct values than `levels` stay as they are.

        Args:
            samples: The measurements.
            levels: The most levels to use.

        Returns:
            The quantised distribution.

        Raises:
            ValueError: If the samples are not one column of finite, non-negative numbers.
        """
        levels, readings = _level_count(levels), _column("samples", samples)
        points, counts = np.unique(readings, return_counts=True)
        cut = cls._cut if len(points) > levels else cls._grouped
        distribution = cut(points, counts.astype(np.float64), levels)
        return distribution._with(_samples=(points, counts / len(readings)))

    @classmethod
    def from_dict(cls, law: Mapping[str, object]) -> Levels:
        """Read a distribution as a scenario file writes it.

        Args:
            law: A mapping with the arguments of `exponential`, of `Levels` itself, or of `markov`.

        Returns:
            The distribution.

        Raises:
            ValueError: If the keys are none of those three sets, or a value is out of its range.
        """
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
        """Write the distribution as plain data.

        Returns:
            A mapping that `from_dict` reads back.
        """
        if self._recipe:
            return dict(self._recipe)
        if self.transitions is not None:
            return {"values": self.values.tolist(), "transitions": self.transitions.tolist()}
        return {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}

    @property
    def mean(self) -> float:
        """The mean of the distribution."""
        return float(self._recipe["mean"] if self._recipe else self.values @ self.probabilities)

    def nearest(self, values: Floats) -> Ints:
        """Find the level that is nearest to each of some values.

        Args:
            values: An array of values.

        Returns:
            The index of each one's nearest level.
        """
        return nearest(self.values, values)

    def without_memory(self) -> Levels:
        """Drop the dependence on the last slot.

        Returns:
            The same distribution, drawn afresh in each slot.
        """
        if self._recipe:
            return Levels.exponential(self._recipe["mean"], self._recipe["levels"])
        return Levels(self.values, self.probabilities)

    def capped_means(self, cap: float) -> tuple[float, float]:
        """Find the mean of min(X, cap), which shows whether the levels overstate what is stored.

        Args:
            cap: The most that counts, such as a battery's capacity.

        Returns:
            That mean by the levels, and by the samples that they came from. Without samples the two
            are equal.
        """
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
        return isinstance(other, Levels) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Levels.from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        keywords = ", ".join(f"{key}={value}" for key, value in self.to_dict().items())
        maker = ".exponential" if self._recipe else "" if self.transitions is None else ".markov"
        return f"Levels{maker}({keywords})"

    @cached_property
    def _key(self) -> tuple[bool, bytes]:
        """Kept, since every cache that goes by a scenario hashes and compares it."""
        probabilities = self.probabilities if self.transitions is None else self.transitions.ravel()
        numbers = np.concatenate([self.values, probabilities]) + 0.0  # which turns −0 into 0
        return self.transitions is None, numbers.tobytes()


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
