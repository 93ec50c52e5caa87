"""Quantised probability laws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.support.arrays import Floats, Ints, read_only
from crmac_gym.support.inputs import (
    brief,
    check_count,
    check_number,
    known_keys,
    measurements,
    plain,
)

MAX_LEVELS = 1000
_MAX_SUPPORT = 10_000_000
_SUM_TOLERANCE = 1e-6  # admits probabilities that were held in float32


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Levels:
    """A law on finitely many non-negative values.

    `values` ascend and `probabilities` are positive: equal values merge, impossible ones go.
    Each named constructor cuts a law into equally likely bins that stand at their conditional
    means, which keeps the mean.
    """

    values: Floats
    probabilities: Floats
    _recipe: tuple[float, int] | None = field(default=None)

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        points, weights = _numbers("values", values), _numbers("probabilities", probabilities)
        if len(points) != len(weights):
            raise ValueError(
                f"{len(points)} values have {len(weights)} probabilities; give one for each value"
            )
        total = math.fsum(weights)
        if abs(total - 1) > _SUM_TOLERANCE:
            raise ValueError(f"probabilities sum to {total:.9g}; make them sum to 1")
        if abs(total - 1) > 1e-12:  # below this, dividing would only break exact round trips
            weights = weights / total
        distinct, position = np.unique(points[weights > 0], return_inverse=True)
        merged = np.bincount(position, weights[weights > 0])
        object.__setattr__(self, "values", read_only(distinct))
        object.__setattr__(self, "probabilities", read_only(merged))

    @classmethod
    def exponential(cls, mean: float, levels: int) -> Levels:
        """The exponential law with this mean: Rayleigh fading, for a power gain."""
        mean, levels = check_number("mean", mean), _level_count(levels)
        survival = np.arange(levels, 0, -1) / levels
        mass_above = np.append(survival * (1 - np.log(survival)), 0.0)
        law = cls._equally_likely(mean * levels * (mass_above[:-1] - mass_above[1:]))
        object.__setattr__(law, "_recipe", (mean, levels))
        return law

    @classmethod
    def from_distribution(cls, distribution: Any, levels: int) -> Levels:
        """A frozen SciPy distribution, such as `scipy.stats.gamma(2)`, continuous or discrete."""
        from scipy.integrate import quad

        levels = _level_count(levels)
        try:
            lowest, mean = float(distribution.support()[0]), float(distribution.mean())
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
            return cls._cut(*_atoms(distribution), levels)
        edges = np.arange(levels) / levels
        masses = [quad(distribution.ppf, low, high)[0] for low, high in pairwise(edges)]
        # The top bin takes what is left of the mean, which spares integrating a heavy tail.
        return cls._equally_likely(levels * np.array([*masses, mean - sum(masses)]))

    @classmethod
    def from_samples(cls, samples: ArrayLike, levels: int) -> Levels:
        """Measured samples. Ties, such as a solar trace's zeros, merge into one level."""
        levels, readings = _level_count(levels), measurements("samples", samples)
        if readings.size == 0 or np.squeeze(readings).ndim > 1:
            raise ValueError(f"samples has shape {readings.shape}; give one non-empty column")
        points, counts = np.unique(readings, return_counts=True)
        return cls._cut(points, counts.astype(np.float64), levels)

    @classmethod
    def from_dict(cls, law: Mapping[str, Any]) -> Levels:
        """`{"mean": m, "levels": n}` or `{"values": [...], "probabilities": [...]}`."""
        given = known_keys("key of a law", law, ("mean", "levels", "values", "probabilities"))
        if given.keys() == {"mean", "levels"}:
            return cls.exponential(**given)
        if given.keys() == {"values", "probabilities"}:
            return cls(**given)
        raise ValueError("a law needs either mean and levels, or values and probabilities")

    def to_dict(self) -> dict[str, Any]:
        if self._recipe:
            return {"mean": self._recipe[0], "levels": self._recipe[1]}
        return {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}

    @property
    def mean(self) -> float:
        return self._recipe[0] if self._recipe else float(self.values @ self.probabilities)

    def nearest(self, values: Floats) -> Ints:
        """The index of the level nearest to each value."""
        return np.searchsorted((self.values[:-1] + self.values[1:]) / 2, values)

    @classmethod
    def _equally_likely(cls, values: Floats) -> Levels:
        return cls(values, np.full(len(values), 1 / len(values)))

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
        return f"Levels{'.exponential' if self._recipe else ''}({keywords})"

    def _key(self) -> tuple[float, ...]:
        return (*self.values.tolist(), *self.probabilities.tolist())


def _level_count(levels: int) -> int:
    return check_count("levels", levels, high=MAX_LEVELS)


def _numbers(name: str, given: Any) -> Floats:
    items = plain(given)
    if not isinstance(items, list | tuple) or not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError(f"{name} = {brief(given)}: give a list of 1 to {MAX_LEVELS:,} numbers")
    return np.array([check_number(f"{name}[{i}]", item) for i, item in enumerate(items)])


def _atoms(distribution: Any) -> tuple[Floats, Floats]:
    """The points and weights of a discrete SciPy distribution."""
    lowest, highest = distribution.support()[0], distribution.ppf(1 - 1e-15)
    listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
    if listed is not None:
        points = listed - listed[0] + lowest
    elif highest - lowest < _MAX_SUPPORT:
        points = np.arange(lowest, highest + 1)
    else:
        raise ValueError("distribution has too many points; draw from it and use from_samples")
    return points.astype(np.float64), distribution.pmf(points)
