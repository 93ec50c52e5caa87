"""Numbers the states of a scenario, from the list of its parts.

A state is a *core* and a *channel*. The channel is all that is drawn for a slot, whatever the agent
does, and the core is the rest. Making these objects allocates nothing, so `Size` can ask them about
a model of any size.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from crmac_gym import Levels, Scenario
from crmac_gym.model.parts import (
    LAST_HARVEST,
    LAST_PU,
    Kind,
    Part,
    carried_parts,
    drawn_parts,
    sizes_of,
    slices_of,
    state_parts,
)
from crmac_gym.support.arrays import Floats, Ints


class Axes:
    """The values that some parts can take together, numbered in C order with an axis per entry.

    Attributes:
        where: The axes of each part, by its name.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts, self.sizes, self.where = tuple(parts), sizes_of(parts), slices_of(parts)
        self.count = math.prod(self.sizes)

    @cached_property
    def strides(self) -> Ints:
        return strides_of(self.sizes)

    @property
    def distributions(self) -> list[Levels]:
        """That of each axis, if the parts are random."""
        return [levels for part in self.parts for levels in part.distributions]

    def only(self, names: Collection[str]) -> Axes:
        return Axes([part for part in self.parts if part.name in names])

    def without(self, *names: str) -> Axes:
        return Axes([part for part in self.parts if part.name not in names])

    def points(self) -> Ints:
        """By [number, axis]."""
        return all_points(self.sizes)

    def numbers_in(self, other: Axes) -> Ints:
        """The number that each point has among `other`, going by the parts that both have."""
        weights = np.zeros(len(self.sizes), np.int64)
        for name in self.where.keys() & other.where.keys():
            weights[self.where[name]] = other.strides[other.where[name]]
        numbers = np.zeros(1, np.int64)
        for size, weight in zip(self.sizes, weights, strict=True):
            numbers = np.add.outer(numbers, weight * np.arange(size)).ravel()
        return numbers

    def values_at(self, numbers: Ints) -> dict[str, Floats]:
        """Each part's values, by [user, case], or by [case] if it is shared."""
        return {name: values.take(numbers, axis=-1) for name, values in self._values.items()}

    @cached_property
    def _values(self) -> dict[str, Floats]:
        points, found = self.points().T, {}
        for part in self.parts:
            own = points[self.where[part.name]]
            values = np.array([part.values(entry)[at] for entry, at in enumerate(own)])
            found[part.name] = values[0] if part.shared else values
        return found


class StateAxes(NamedTuple):
    """The channel is numbered in two halves, since the built-in rules read them apart."""

    core: Axes  # the PU's state, the last harvests, what formulas carry, and the batteries
    g: Axes
    h: Axes  # with any further part that is drawn

    @staticmethod
    @lru_cache(maxsize=16)
    def of(scenario: Scenario, pu_states: int = 1) -> StateAxes:
        """The solver has its own states of the PU, which need not be what an observation shows."""
        state, drawn = Axes(state_parts(scenario)), Axes(drawn_parts(scenario))
        pu = Part(LAST_PU, Kind.REMEMBERED, "pu_correlation", (pu_states,), shared=True)
        harvests, batteries = state.only([LAST_HARVEST]).parts, state.only(["b"]).parts
        core = Axes([pu, *harvests, *carried_parts(scenario), *batteries])
        return StateAxes(core, drawn.only(["g"]), drawn.without("g"))

    @property
    def batteries(self) -> Axes:
        return self.core.only(["b"])

    @property
    def channel(self) -> Axes:
        return Axes([*self.g.parts, *self.h.parts])

    @property
    def context_sizes(self) -> list[int]:
        """The axes of the *context*, which is the part of the channel that has memory."""
        return memory_axes(self.channel.distributions)


def memory_axes(distributions: Sequence[Levels]) -> list[int]:
    return [1 if levels.transitions is None else len(levels) for levels in distributions]


def strides_of(shape: Sequence[int]) -> Ints:
    """What numbers points in C order. An axis of length 1 counts for nothing."""
    strides = [math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape)]
    return np.array(strides, dtype=np.int64)


def points_in_batches(shape: Sequence[int], size: int) -> Iterator[Ints]:
    """`all_points`, so many at a time."""
    count = math.prod(shape)
    for first in range(0, count, size):
        numbers = np.arange(first, min(first + size, count))
        points = np.empty((len(shape), len(numbers)), np.int64)
        for axis in reversed(range(len(shape))):
            numbers, points[axis] = np.divmod(numbers, shape[axis])
        yield np.ascontiguousarray(points.T)


def all_points(shape: Sequence[int]) -> Ints:
    """By [number, axis]. NumPy's own `indices` takes only a few dozen axes."""
    points = np.zeros((math.prod(shape), len(shape)), np.int64)
    for axis, size in enumerate(shape):
        by_axis = points.reshape(math.prod(shape[:axis]), size, -1, len(shape))
        by_axis[..., axis] = np.arange(size)[:, None]
    return points
