"""Applies the random changes between two slots: harvests and packets arrive, and gains move on.

Each source is applied along its own axis of an array by [core, context], so no joint transition
matrix is needed. A source without memory is the case whose axis has length 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crmac_gym import Levels, Scenario
from crmac_gym.levels.chains import phases
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import next_queue
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.spaces.states import level_values
from crmac_gym.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Gains(NamedTuple):
    """Every vector of the users' levels of one gain. Its *context* is the levels with memory."""

    values: Floats  # [vector, user]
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
    """`start` is the distribution of [last harvests, queues, batteries, context] at first."""

    # An older pickle lacks these.
    _queues = 1
    _arrivals: Sequence[_Step] = ()

    def __init__(self, scenario: Scenario) -> None:
        gains, harvests = scenario.per_user("g") + scenario.per_user("h"), scenario.shown_harvests
        self._chains = [
            distribution for distribution in gains if distribution.transitions is not None
        ]
        self._shown, self.contexts = harvests, math.prod(map(len, self._chains))
        levels = (scenario.capacity + 1,) * scenario.n_users
        self._batteries = math.prod(levels)
        lengths = (scenario.queue_size + 1,) * len(scenario.initial_queues)
        self._queues = math.prod(lengths)
        at_first = strides_of(lengths + levels) @ (
            scenario.initial_queues + scenario.initial_quanta
        )
        first = np.arange(self._queues * self._batteries) == at_first
        distributions = (
            [distribution.probabilities for distribution in harvests],
            [distribution.probabilities for distribution in self._chains],
        )
        self.start = joint_distribution(
            [*distributions[0], 1.0 * first, *distributions[1]]
        ).reshape(-1, self.contexts)
        self._harvests = self._harvest_steps(scenario)
        self._arrivals = self._arrival_steps(scenario)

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
        cycles.insert(len(self._shown), np.zeros(self._queues * self._batteries, dtype=np.int64))
        periods = [int(cycle.max()) + 1 for cycle in cycles]
        offsets = all_points(tuple(periods))
        orbits = [(offsets + t) % periods @ strides_of(periods) for t in range(math.lcm(*periods))]
        labels = np.unique(np.min(orbits, axis=0), return_inverse=True)[1].reshape(periods)
        return np.asarray(labels[np.ix_(*cycles)].reshape(self.start.shape))

    def _harvest_steps(self, scenario: Scenario) -> list[_Step]:
        battery_rule, users, steps = BatteryRule(scenario), range(scenario.n_users), []
        levels = (scenario.capacity + 1,) * scenario.n_users
        for source, distribution in enumerate(scenario.harvest_sources):
            if scenario.harvest_shared:  # all batteries move together, as one axis
                each = np.array(
                    [battery_rule.levels_reached(user, distribution.values) for user in users]
                )
                reached = strides_of(levels) @ each[users, all_points(levels)]
            else:
                reached = battery_rule.levels_reached(source, distribution.values)
            probabilities = (
                transitions_of(distribution)
                if self._shown
                else np.array([distribution.probabilities])
            )
            after = math.prod(map(len, self._shown[source + 1 :]))
            middle = after * self._queues * len(reached) ** source
            inner = self._batteries // len(reached) ** (source + 1) * self.contexts
            steps.append(
                _Step(
                    probabilities,
                    np.arange(len(distribution)) % len(probabilities),
                    reached,
                    middle,
                    inner,
                )
            )
        return steps

    def _arrival_steps(self, scenario: Scenario) -> list[_Step]:
        backlogs, steps = np.arange(scenario.queue_size + 1)[:, None], []
        inner = self._queues * self._batteries * self.contexts
        for arrivals in scenario.arrival_sources:
            inner //= len(backlogs)
            reached = next_queue(scenario.queue_size, backlogs, arrivals.values).astype(np.int64)
            unseen = np.zeros(len(arrivals), dtype=np.int64)
            steps.append(_Step(np.array([arrivals.probabilities]), unseen, reached, 1, inner))
        return steps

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
        return [*self._harvests, *self._arrivals, *self._chain_steps(self.contexts)]

    def _apply(self, array: Floats, forward: bool) -> Floats:
        shape = array.shape
        for step in (*self._harvests, *self._arrivals):
            array = _mixed(step, array, forward)
        if not self._chains:
            return array.reshape(shape)
        # With contexts first, every chain has a long inner axis, which vectorises.
        array = np.ascontiguousarray(array.reshape(-1, self.contexts).T)
        for step in self._chain_steps(array.size):
            array = _mixed(step, array, forward)
        return np.ascontiguousarray(array.reshape(self.contexts, -1).T).reshape(shape)


def memory_axes(distributions: Sequence[Levels]) -> list[int]:
    return [
        1 if distribution.transitions is None else len(distribution)
        for distribution in distributions
    ]


def strides_of(shape: Sequence[int]) -> Ints:
    """What numbers points in C order. An axis of length 1 counts for nothing."""
    strides = [math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape)]
    return np.array(strides, dtype=np.int64)


def all_points(shape: tuple[int, ...]) -> Ints:
    return np.ascontiguousarray(np.indices(shape).reshape(len(shape), math.prod(shape)).T)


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
