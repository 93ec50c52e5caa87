"""Sums the metrics' formulas exactly, over the outcomes of every slot that a policy plays.

A formula is worked out once for each *case*: a move, the PU's activity, and whichever of the
batteries, queues, g and h it reads. The probability of each case is added up over the slots first.
"""

import math
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.solver.forward.state_batches import StateBatch
from crmac_baselines.solver.size import NOISE, Size
from crmac_baselines.solver.tables.separability import Reads
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.solver.tables.transitions import Gains, all_points, strides_of, transitions_of
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import kernel
from crmac_gym.model.rules import dropped
from crmac_gym.model.slot import PlannedSlots, Slot, SlotArrays
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.support.arrays import Array, Floats, Ints

_MOST_CASES = 1 << 23  # in a table; if there are more, each visit is worked out as it comes
_NUMBERS_AT_A_TIME = 1 << 19


def bytes_for(metrics: Metrics, scenario: Scenario) -> int:
    """At most what `ExactSums` takes."""
    size = Size(scenario)
    cases = (
        2 * size.harvests**reads.b * size.cases(reads) for reads in _grouped(metrics, scenario)
    )
    pairs = 0 if size.general else 24 * size.batteries * size.actions  # the general case has them
    return 16 * sum(min(count, _MOST_CASES) for count in cases) + 80 * _NUMBERS_AT_A_TIME + pairs


def _grouped(metrics: Metrics, scenario: Scenario) -> dict[Reads, list[int]]:
    """The formulas, by the parts of the state that they read."""
    groups = defaultdict(list)
    for index, formula in enumerate(metrics.formulas):
        groups[Reads.of(scenario, formula.names)].append(index)
    return groups


class _Cases(NamedTuple):
    """By [case]. Each number is 0 for a part that the formulas do not read."""

    move: Ints
    harvests: Ints
    queues: Ints
    batteries: Ints
    g: Ints
    h: Ints


class ExactSums:
    """Takes every `StateBatch` of a policy. With `blind`, those hold no gains, as it reads none."""

    def __init__(self, metrics: Metrics, tables: Tables, blind: bool) -> None:
        self._metrics, self._tables, self._blind = metrics, tables, blind
        self._problem, self._sums = Problem(tables.scenario), np.zeros(metrics.width)
        self._activities, self._activity_of = np.unique(tables.pu.activity, return_inverse=True)
        self._largest = np.zeros(metrics.width)
        self._queues = all_points((tables.scenario.queue_size + 1,) * tables.scenario.n_users)
        self._overflows = _mean_overflows(tables.scenario)
        self._drops = _mean_drops(tables.scenario)
        self._groups = _grouped(metrics, tables.scenario)
        cases = {reads: math.prod(self._shape(reads)) for reads in self._groups}
        self._probabilities = {reads: np.zeros(n) for reads, n in cases.items() if n <= _MOST_CASES}

    def enter(self, batch: StateBatch) -> None:
        tables, cases = self._tables, np.empty(batch.probabilities.shape, np.int64)
        probabilities = (batch.mass[:, None] * batch.probabilities).ravel()
        for reads in self._groups:
            move_of = tables.pairs.pair_of if reads.b else tables.move_of
            counts, strides = (
                (len(self._overflows), len(self._queues)),
                strides_of(self._shape(reads)),
            )
            _number_cases(move_of, self._activity_of, *counts, strides, batch, cases)
            if reads in self._probabilities:
                _add(self._probabilities[reads], cases.ravel(), probabilities)
            else:
                met = probabilities > 0
                distinct, which = np.unique(cases.ravel()[met], return_inverse=True)
                sums = np.bincount(which, probabilities[met]).astype(np.float64)
                self._work_out(reads, distinct, sums)

    def total(self) -> Floats:
        """By column."""
        for reads, probabilities in self._probabilities.items():
            self._work_out(reads, np.flatnonzero(probabilities), probabilities[probabilities > 0])
        self._probabilities = {}
        if self._tables.scenario.continuing:  # a state that is left for good keeps a rounding error
            return np.asarray(self._sums * (np.abs(self._sums) > NOISE * self._largest))
        return self._sums

    def _shape(self, reads: Reads) -> tuple[int, ...]:
        """The axes of the cases. An overflow reads the last harvests along with the batteries."""
        tables = self._tables
        return (
            len(self._activities),
            len(self._overflows) if reads.b else 1,
            len(self._queues) if reads.q else 1,
            len(tables.pairs.move) if reads.b else len(tables.tau),
            len(tables.g.values) if reads.g and not self._blind else 1,
            len(tables.h.values) if reads.h and not self._blind else 1,
        )

    def _work_out(self, reads: Reads, cases: Ints, probabilities: Floats) -> None:
        tables = self._tables
        size = max(1, _NUMBERS_AT_A_TIME // self._metrics.width)
        unseen_g, unseen_h = (
            self._unseen_distribution("g", reads.g),
            self._unseen_distribution("h", reads.h),
        )
        draws = np.outer(unseen_g, unseen_h).ravel()
        for first in range(0, total := len(cases) * len(draws), size):
            case, draw = np.divmod(np.arange(first, min(first + size, total)), len(draws))
            activity, harvests, queues, move, g, h = np.unravel_index(
                cases[case], self._shape(reads)
            )
            batteries = np.zeros_like(move)
            if reads.b:
                batteries, move = tables.pairs.battery[move], tables.pairs.move[move]
            g, h = g + draw // len(unseen_h), h + draw % len(unseen_h)
            joint = tables.pu.joint(
                self._activities[activity], tables.tau[move], tables.active[move]
            )
            for busy, pu in product(range(2), repeat=2):
                weights = probabilities[case] * draws[draw] * joint[:, busy, pu]
                met = np.flatnonzero(weights)
                own = _Cases(*(x[met] for x in (move, harvests, queues, batteries, g, h)))
                slots = self._slots(own, busy, pu)
                measured = self._metrics.measure(slots, self._problem, self._groups[reads])
                self._sums += measured @ weights[met]
                self._largest = np.maximum(self._largest, np.abs(measured).max(axis=1, initial=0))

    def _unseen_distribution(self, gain: str, read: bool) -> Floats:
        """The distribution of the gains that the batches leave out and a formula reads."""
        if not (self._blind and read):
            return np.ones(1)
        return Gains.of(self._tables.scenario.without_memory(gain).per_user(gain)).probabilities

    def _slots(self, cases: _Cases, busy: int, pu: int) -> Slot:
        tables, users = self._tables, np.arange(self._tables.scenario.n_users)[:, None]
        slots = PlannedSlots(
            action_table=tables.pu.action_table,
            tau=tables.tau[cases.move],
            a=tables.active[cases.move].T,
            planned=tables.energy[cases.move].T,
            g=tables.g.values[cases.g].T,
            h=tables.h.values[cases.h].T,
            battery=tables.batteries[cases.batteries].T,
            q=self._queues[cases.queues].T,
        )
        count = len(cases.move)
        outcome = {"pu": np.full(count, pu), "busy": np.full(count, busy)}
        # What the metric does not read is a placeholder, where a formula may have no value.
        values = SlotArrays(tables.scenario, slots.inputs_with(outcome), count, possible=False)
        left, backlog = (values[name].astype(np.int64) for name in ("left_quanta", "backlog"))
        overflow = self._overflows[cases.harvests, users, left]
        return values.as_slot(overflow, self._drops[users, backlog])


def _mean_overflows(scenario: Scenario) -> Floats:
    """In quanta, by [the last harvests, user, quanta left]."""
    shown = scenario.shown_harvests
    lasts = all_points(tuple(map(len, shown)))
    means = []
    for user, distribution in enumerate(scenario.per_user("harvest_uj")):
        lost = BatteryRule(scenario).overflows(user, distribution.values).T
        last = lasts[:, user % len(shown)] if shown else [0]
        means.append((transitions_of(distribution) @ lost)[last])
    return np.stack(means, axis=1)


def _mean_drops(scenario: Scenario) -> Floats:
    """In packets, by [user, backlog]."""
    size, means = scenario.queue_size, np.zeros((scenario.n_users, scenario.queue_size + 1))
    for user, arrivals in enumerate(scenario.arrival_sources):
        means[user] = arrivals.probabilities @ dropped(
            size, np.arange(size + 1), arrivals.values[:, None]
        )
    return means


@kernel
def _number_cases(
    move_of: Array,
    activity_of: Ints,
    harvest_count: int,
    queue_count: int,
    strides: Ints,
    batch: StateBatch,
    cases: Ints,
) -> None:
    core = battery = start = -1
    for state in range(len(cases)):
        if core != batch.core[state]:
            core = batch.core[state]
            rest, battery = divmod(core, len(move_of))
            rest, queues = divmod(rest, queue_count)
            pu, harvests = divmod(rest, harvest_count)
            start = strides[0] * activity_of[pu] + strides[1] * harvests + strides[2] * queues
        actions = batch.actions[min(state, len(batch.actions) - 1)]
        first = start + strides[4] * batch.g[state] + strides[5] * batch.h[state]
        for k in range(len(actions)):
            cases[state, k] = first + strides[3] * move_of[battery, actions[k]]


@kernel
def _add(table: Floats, places: Ints, amounts: Floats) -> None:
    for index in range(len(places)):
        table[places[index]] += amounts[index]
