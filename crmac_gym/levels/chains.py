"""Checks and analyses Markov chains, where `transitions[i, j]` is P(level j after level i)."""

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.support.arrays import Bools, Floats, Ints
from crmac_gym.support.inputs import brief

SUM_TOLERANCE = 1e-6  # admits probabilities that were held in float32


def checked_transitions(given: ArrayLike, values: Floats) -> Floats:
    """The matrix with rows that sum to 1, once every level is known to reach every other."""
    count = len(values)
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"transitions = {brief(given)}: give {count} rows of {count} numbers"
        ) from None
    if matrix.shape != (count, count):
        raise ValueError(
            f"transitions has shape {matrix.shape}, and there are {count} values; "
            f"give {count} rows of {count} probabilities"
        )
    if (wrong := ~((matrix >= 0) & np.isfinite(matrix))).any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"transitions[{row}][{column}] = {matrix[row, column]:g}: "
            "give a probability from 0 to 1"
        )
    sums = matrix.sum(axis=1)
    if (off := np.abs(sums - 1) > SUM_TOLERANCE).any():
        by_column = np.abs(matrix.sum(axis=0) - 1).max() <= SUM_TOLERANCE
        fix = "the columns do, so transpose the matrix" if by_column else "divide it by its sum"
        raise ValueError(
            f"row {off.argmax()} of transitions sums to {sums[off][0]:.9g}, not 1; {fix}"
        )
    for steps, verb in ((matrix > 0, "be reached from"), (matrix.T > 0, "reach")):
        if (cut_off := _distances(steps) < 0).any():
            raise ValueError(
                f"the level {values[cut_off][0]:g} can never {verb} the level {values[0]:g}; "
                "drop a level, or add a small probability so that every level can reach every other"
            )
    # Dividing a row that is already right would only break exact round trips.
    return np.asarray(matrix / np.where(np.abs(sums - 1) > 1e-12, sums, 1)[:, None])


def stationary_distribution(transitions: Floats) -> Floats:
    """By Grassmann, Taksar and Heyman's elimination, which stays exact for very slow chains."""
    reduced = transitions.copy()
    for last in range(len(reduced) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    weights = np.ones(len(reduced))
    for level in range(1, len(reduced)):
        weights[level] = weights[:level] @ reduced[:level, level]
    return np.asarray(weights / weights.sum())


def phases(transitions: Floats) -> Ints:
    """Each level's place in the chain's cycle: all 0, unless the chain is periodic."""
    distances, (before, after) = _distances(transitions > 0), np.nonzero(transitions)
    return np.asarray(distances % np.gcd.reduce(distances[before] + 1 - distances[after]))


def _distances(steps: Bools) -> Ints:
    """The fewest steps from level 0 to each level, or −1."""
    distances, frontier = np.full(len(steps), -1), np.arange(len(steps)) == 0
    while frontier.any():
        distances[frontier] = distances.max() + 1
        frontier = steps[frontier].any(axis=0) & (distances < 0)
    return distances
