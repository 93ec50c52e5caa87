"""The one rule by which every policy that maximises breaks ties: least energy first.

A policy goes through its actions by the energy that they need to sense and to send, summed over the
users, and where that is equal in their usual order. It leaves the best so far only for an action
that `beats` it by more than rounding error can, in any units.
"""

from typing import NamedTuple

import numpy as np

from crmac_gym.model.compiling import helper
from crmac_gym.support.arrays import Array, Floats, Ints, Numbers

_TOLERANCE = 1e-12


class Margin(NamedTuple):
    """What an action must gain: a share of its own value's size, plus an amount."""

    share: float
    amount: Numbers


@helper
def margin_at(largest_throughput: Numbers) -> Margin:
    """The amount is for a throughput and a cost that cancel, and leave only rounding error.

    It ignores losses, or a huge penalty on one action would make all the others tie.
    """
    return Margin(_TOLERANCE, _TOLERANCE * np.maximum(largest_throughput, 0.0))


@helper
def beats(value: Numbers, best: Numbers, margin: Margin | None) -> Numbers:
    """`margin` is None where only the best value matters, and not which action has it."""
    if margin is None:
        return value > best
    return value - (margin.share * abs(value) + margin.amount) > best


@helper
def better_of(
    best: float, winner: int, value: float, action: int, margin: Margin | None
) -> tuple[float, int]:
    """The best value so far and its action, after one more. It has no branch, and vectorises."""
    wins = beats(value, best, margin)
    return (value if wins else best), (action if wins else winner)


def by_energy(energies: Array) -> Ints:
    """The order in which to go through some actions."""
    narrow = energies.astype(np.min_scalar_type(int(energies.max())))  # which sorts faster
    return np.argsort(narrow, kind="stable")


def preferred(values: Floats, energies: Array, margin: Margin) -> Ints:
    """The action to take in each row of `values`: the least energy that no other action beats."""
    unbeaten = ~beats(values.max(axis=1), values.T, margin).T
    return np.asarray(np.where(unbeaten, energies, np.inf).argmin(axis=1))
