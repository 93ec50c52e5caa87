"""Applies the random changes between two slots: harvests and packets arrive, and gains move on.

Each source is applied along its own axis of an array by [core, context], so no joint transition
matrix is needed. A source without memory is the case whose axis has length 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crmac_baselines.solver.tables.axes import StateAxes, all_points, memory_axes, strides_of
from crmac_gym import Levels, Scenario
from crmac_gym.levels.chains import phases
from crmac_gym.model.compiling import kernel
from crmac_gym.model.parts import LAST_HARVEST, LAST_PU
from crmac_gym.model.rules import next_queue
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.spaces.states import level_values
from crmac_gym.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Gains(NamedTuple):
    """Every vector of levels of one half of the channel. Its *context* is those with memory."""

    values: Floats  # [vector, entry]
    probabilities: Floats  # of the vector, given its context
    context: Ints
    members: Ints  # [context, k]: the vectors that have it

    @classmethod
    def of(cls, distributions: Sequence[Levels]) -> Gains:
        levels = all_points(tuple(map(len, distributions)))
        context = levels @ strides_of(memory_axes(distributions))
        fresh = [
            distribution.probabilities
            if distribution.transitions is None
            else np.ones(len(distribution))
            for distribution in distributions
        ]
        members = np.argsort(context, kind="stable").reshape(context[-1] + 1, -1)
        return cls(level_values(distributions, levels), joint_distribution(fresh), context, members)


class _Step(NamedTuple):
    """One source, for arrays shaped [outer, last level, middle, battery or queue, inner]."""

    probabilities: Floats  # [last level, level]
    shown: Ints  # the place of each level on the axis of last levels
    reached: Ints  # [battery or queue, level]
    middle: int
    inner: int

    def outcomes(self, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """Each way on from these flat cells: its place among them, its end, and its probability."""
        stride = self.middle * len(self.reached) * self.inner
        last = cells // stride % len(self.probabilities)
        left = cells // self.inner % len(self.reached)
        place, level = np.nonzero(self.probabilities[last])
        last, left = last[place], left[place]
        moved = (self.shown[level] - last) * stride
        moved += (self.reached[left, level] - left) * self.inner
        return place, cells[place] + moved, self.probabilities[last, level]


class Transitions:
    """`start` is the distribution in the first slot, by [core without the PU's state, context]."""

    def __init__(self, scenario: Scenario) -> None:
        axes = StateAxes.of(scenario)
        self._core, self._shown = axes.core.without(LAST_PU), scenario.shown_harvests
        self._chains = [x for x in axes.channel.distributions if x.transitions is not None]
        self.contexts = math.prod(axes.context_sizes)
        carried = self._core.without(LAST_HARVEST)
        self._carried, first = carried.count, np.zeros(carried.count)
        initial = [value for part in carried.parts for value in part.initial]
        first[np.dot(carried.strides, initial)] = 1
        before, after = ([x.probabilities for x in own] for own in (self._shown, self._chains))
        self.start = joint_distribution([*before, first, *after]).reshape(-1, self.contexts)
        self._incomes = [*self._harvest_steps(scenario), *self._arrival_steps()]

    def values_before(self, values: Floats) -> Floats:
        """Post-decision values, from those at the start of the next slot."""
        return self._apply(values, forward=False)

    def mass_after(self, mass: Floats) -> Floats:
        """The distribution at the start of the next slot, from the post-decision one."""
        return self._apply(mass, forward=True)

    def reached_from(self, cells: Ints) -> Ints:
        """The flat cells in which the next slot can start, after these post-decision ones."""
        for step in self._steps_on_cells:
            cells = np.unique(step.outcomes(cells)[1])
        return cells

    @property
    def most_outcomes(self) -> int:
        """How many cells can follow a post-decision one, at most."""
        rows = (np.count_nonzero(step.probabilities, axis=1) for step in self._steps_on_cells)
        return math.prod(int(counts.max()) for counts in rows)

    def matrix_after(self, masses: csr_matrix) -> csr_matrix:
        """`mass_after` for each row of a sparse matrix, whose columns are the flat cells."""
        from scipy.sparse import csr_matrix  # which is slow to import

        count = masses.shape[1]
        for step in self._steps_on_cells:
            before, after, probability = step.outcomes(np.arange(count))
            masses = masses @ csr_matrix((probability, (before, after)), (count, count))
        return masses

    def classes(self) -> Ints:
        """A label for each entry of `start`. Periodic chains never change their phase offsets."""
        cycles = [
            phases(transitions_of(distribution)) for distribution in (*self._shown, *self._chains)
        ]
        cycles.insert(len(self._shown), np.zeros(self._carried, dtype=np.int64))
        periods = [int(cycle.max()) + 1 for cycle in cycles]
        offsets = all_points(tuple(periods))
        orbits = [(offsets + t) % periods @ strides_of(periods) for t in range(math.lcm(*periods))]
        labels = np.unique(np.min(orbits, axis=0), return_inverse=True)[1].reshape(periods)
        return np.asarray(labels[np.ix_(*cycles)].reshape(self.start.shape))

    def _harvest_steps(self, scenario: Scenario) -> Iterator[_Step]:
        battery_rule, users = BatteryRule(scenario), range(scenario.n_users)
        batteries, own = self._core.only(["b"]), self._core.where["b"]
        for source, harvests in enumerate(scenario.harvest_sources):
            if scenario.harvest_shared:  # all batteries move together, as one axis
                each = np.array([battery_rule.levels_reached(x, harvests.values) for x in users])
                axes, reached = own, batteries.strides @ each[users, batteries.points()]
            else:
                axes = slice(own.start + source, own.start + source + 1)
                reached = battery_rule.levels_reached(source, harvests.values)
            shown_on = self._core.where[LAST_HARVEST].start + source if self._shown else None
            yield self._income_step(harvests, axes, reached, shown_on)

    def _arrival_steps(self) -> Iterator[_Step]:
        for part in self._core.parts:
            for axis, arrivals in enumerate(part.arrivals, self._core.where[part.name].start):
                reached = next_queue(part.scale, part.values(0)[:, None], arrivals.values)
                yield self._income_step(arrivals, slice(axis, axis + 1), reached.astype(np.int64))

    def _income_step(
        self, source: Levels, axes: slice, reached: Ints, shown_on: int | None = None
    ) -> _Step:
        """A source that moves some `axes` of the core, and may be `shown_on` an earlier one."""
        sizes, levels = self._core.sizes, np.arange(len(source))
        inner = math.prod(sizes[axes.stop :]) * self.contexts
        if shown_on is None:
            return _Step(np.array([source.probabilities]), 0 * levels, reached, 1, inner)
        middle = math.prod(sizes[shown_on + 1 : axes.start])
        return _Step(transitions_of(source), levels, reached, middle, inner)

    def _chain_steps(self, size: int) -> list[_Step]:
        """For an array whose contexts and all axes after them hold `size` numbers."""
        steps = []
        for distribution in self._chains:
            size //= len(distribution)
            stays = np.zeros((1, len(distribution)), dtype=np.int64)
            levels = np.arange(len(distribution))
            steps.append(_Step(transitions_of(distribution), levels, stays, 1, size))
        return steps

    @cached_property
    def _steps_on_cells(self) -> list[_Step]:
        return [*self._incomes, *self._chain_steps(self.contexts)]

    def _apply(self, array: Floats, forward: bool) -> Floats:
        shape = array.shape
        for step in self._incomes:
            array = _mixed(step, array, forward)
        if not self._chains:
            return array.reshape(shape)
        # With contexts first, every chain has a long inner axis, which vectorises.
        array = np.ascontiguousarray(array.reshape(-1, self.contexts).T)
        for step in self._chain_steps(array.size):
            array = _mixed(step, array, forward)
        return np.ascontiguousarray(array.reshape(self.contexts, -1).T).reshape(shape)


def joint_distribution(distributions: Sequence[Floats]) -> Floats:
    return np.asarray(reduce(np.multiply.outer, distributions)).flatten()


def transitions_of(distribution: Levels) -> Floats:
    """Without memory, all rows are alike."""
    rows = (
        distribution.probabilities if distribution.transitions is None else distribution.transitions
    )
    return np.broadcast_to(rows, (len(distribution), len(distribution))).copy()


def _mixed(step: _Step, array: Floats, forward: bool) -> Floats:
    source = array.reshape(-1, len(step.probabilities), step.middle, len(step.reached), step.inner)
    target = np.zeros(source.shape)
    _mix(step, source, target, forward)
    return target


@kernel
def _mix(step: _Step, source: Floats, target: Floats, forward: bool) -> None:
    for outer, last, middle, left in np.ndindex(source.shape[:4]):
        for level in range(len(step.shown)):
            before = outer, last, middle, left
            after = outer, step.shown[level], middle, step.reached[left, level]
            read, written = (
                source[before if forward else after],
                target[after if forward else before],
            )
            probability = step.probabilities[last, level]
            for inner in range(len(read) if probability else 0):
                written[inner] += probability * read[inner]
