"""Fits a Markov chain on a few levels to measurements in time order."""

import numpy as np

from crmac_gym.support.arrays import Floats, Ints

_MOST_ROUNDS = 100_000
_CANDIDATE_CUTS = 256


def nearest(levels: Floats, readings: Floats) -> Ints:
    """The index of the level nearest to each reading."""
    return np.searchsorted((levels[:-1] + levels[1:]) / 2, readings)


def fit_chain(name: str, readings: Floats, levels: int) -> tuple[Floats, Floats]:
    """Values and transitions. Each value is the mean of the readings nearest to it."""
    if len(readings) < 2 * levels:
        raise ValueError(
            f"{name} has {len(readings)} readings, too few to fit {levels} levels; "
            f"give at least {2 * levels}, or ask for fewer levels"
        )
    if readings.min() == readings.max():
        raise ValueError(
            f"{name} is {readings[0]:g} throughout, so there is no chain to fit; check its "
            f"units, or give the constant distribution Levels([{readings[0]:g}], [1])"
        )
    values = _lloyd(readings, levels)
    return values, ring_transitions(nearest(values, readings), len(values))


def ring_transitions(visited: Ints, levels: int) -> Floats:
    """The last reading leads to the first, which keeps the chain connected and the mean exact."""
    counts = np.zeros((levels, levels))
    np.add.at(counts, (visited, np.roll(visited, -1)), 1)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _lloyd(readings: Floats, levels: int) -> Floats:
    points, counts = np.unique(readings, return_counts=True)
    if len(points) <= levels:
        return points
    count_below, sum_below = (np.append(0, np.cumsum(x)) for x in (counts, counts * points))
    cuts = _best_cuts(count_below, sum_below, levels)
    for _ in range(_MOST_ROUNDS):
        means = np.diff(sum_below[cuts]) / np.diff(count_below[cuts])
        inner = points.searchsorted((means[:-1] + means[1:]) / 2, "right")
        before, cuts = cuts, np.unique([0, *inner, len(points)])
        if np.array_equal(before, cuts):
            break
    return np.asarray(np.add.reduceat(counts * points, cuts[:-1]) / np.diff(count_below[cuts]))


def _best_cuts(count_below: Ints, sum_below: Floats, levels: int) -> Ints:
    """The least squared error among evenly spread cuts, by dynamic programming.

    From a poor start, Lloyd's rounds can settle on a level that hides a night's zeros among
    small readings.
    """
    spread = np.linspace(0, len(count_below) - 1, max(_CANDIDATE_CUTS, levels) + 1)
    places = np.unique(spread.round().astype(np.int64))
    counts, sums = (x[places] - x[places, None] for x in (count_below, sum_below))
    explained = np.where(counts > 0, sums**2 / np.maximum(counts, 1), -np.inf)  # by [from, to]
    best = explained[0]
    previous: list[Ints] = []
    for _ in range(levels - 1):
        totals = best[:, None] + explained
        best, previous = totals.max(axis=0), [totals.argmax(axis=0), *previous]
    chosen = [len(places) - 1]
    for before in previous:
        chosen.append(before[chosen[-1]])
    return np.asarray(places[[0, *chosen[::-1]]])
