"""Sums the metrics' formulas exactly, over the outcomes of every slot that a policy plays.

A formula is worked out once for each *case*: a move, the PU's activity, and whichever of the
stores, g and h it reads. The *stores* are the last harvests, the queues and the batteries. The
probability of each case is added up over the slots first.
"""

import math
from collections import defaultdict
from itertools import product

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.solver.limits import NOISE, Size
from crmac_baselines.solver.state_batches import StateBatch
from crmac_baselines.solver.tables import Tables
from crmac_baselines.solver.transitions import Gains, strides_of, transitions_of
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.kernels import kernel
from crmac_gym.model.rules import dropped
from crmac_gym.model.slot import PlannedSlots, Slot, SlotArrays
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.formula_fields import names_behind
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array, Floats, Ints

_MOST_CASES = 1 << 23  # in a table; if there are more, each visit is worked out as it comes
_NUMBERS_AT_A_TIME = 1 << 19
_AXES = {"b", "q"}, {"g"}, {"h"}


def bytes_for(metrics: Metrics, scenario: Scenario) -> int:
    """At most what `ExactSums` takes."""
    size = Size(scenario)
    cases = (
        2 * size.moves * size.cores**stores * size.channels ** (g or h)
        for stores, g, h in _grouped(metrics, scenario)
    )
    return 16 * sum(min(count, _MOST_CASES) for count in cases) + 80 * _NUMBERS_AT_A_TIME


def _grouped(metrics: Metrics, scenario: Scenario) -> dict[tuple[bool, ...], list[int]]:
    """The formulas, by which of the stores, g and h they read."""
    groups = defaultdict(list)
    for index, formula in enumerate(metrics.formulas):
        read = names_behind(scenario, formula.names)
        groups[tuple(bool(read & names) for names in _AXES)].append(index)
    return groups


class ExactSums:
    """Takes every `StateBatch` of a policy. With `blind`, those hold no gains, as it reads none."""

    def __init__(self, metrics: Metrics, tables: Tables, blind: bool) -> None:
        self._metrics, self._tables, self._blind = metrics, tables, blind
        self._problem, self._sums = Problem(tables.scenario), np.zeros(metrics.width)
        self._activities, self._activity_of = np.unique(tables.pu.activity, return_inverse=True)
        self._largest = np.zeros(metrics.width)
        self._stores = len(tables.transitions.start)
        self._points = tables.points_of_cores()[: self._stores]
        self._overflows = _mean_overflows(tables, self._points)
        self._drops = _mean_drops(tables.scenario)
        self._groups = _grouped(metrics, tables.scenario)
        cases = {reads: math.prod(self._shape(reads)) for reads in self._groups}
        self._probabilities = {reads: np.zeros(n) for reads, n in cases.items() if n <= _MOST_CASES}

    def enter(self, batch: StateBatch) -> None:
        numbering = self._tables.move_of, self._activity_of, self._stores
        for reads in self._groups:
            cases, strides = (
                np.empty(batch.probabilities.shape, np.int64),
                strides_of(self._shape(reads)),
            )
            _number_cases(*numbering, strides, batch, cases)
            probabilities = (batch.mass[:, None] * batch.probabilities).ravel()
            if reads in self._probabilities:
                _add(self._probabilities[reads], cases.ravel(), probabilities)
            else:
                self._work_out(
                    reads, cases.ravel()[probabilities > 0], probabilities[probabilities > 0]
                )

    def total(self) -> Floats:
        """By column."""
        for reads, probabilities in self._probabilities.items():
            self._work_out(reads, np.flatnonzero(probabilities), probabilities[probabilities > 0])
        self._probabilities = {}
        if self._tables.scenario.continuing:  # a state that is left for good keeps a rounding error
            return np.asarray(self._sums * (np.abs(self._sums) > NOISE * self._largest))
        return self._sums

    def _shape(self, reads: tuple[bool, ...]) -> tuple[int, ...]:
        tables = self._tables
        gains = (1 if self._blind else len(one.values) for one in (tables.g, tables.h))
        sizes = (
            size if read else 1 for size, read in zip((self._stores, *gains), reads, strict=True)
        )
        return len(self._activities), len(tables.tau), *sizes

    def _work_out(self, reads: tuple[bool, ...], cases: Ints, probabilities: Floats) -> None:
        tables = self._tables
        size = max(1, _NUMBERS_AT_A_TIME // self._metrics.width)
        distributions = [
            self._unseen_distribution(name, read)
            for name, read in zip("gh", reads[1:], strict=True)
        ]
        draws = np.outer(*distributions).ravel()
        for first in range(0, len(cases) * len(draws), size):
            case, draw = np.divmod(
                range(first, min(first + size, len(cases) * len(draws))), len(draws)
            )
            activity, move, store, g, h = np.unravel_index(cases[case], self._shape(reads))
            g, h = g + draw // len(distributions[1]), h + draw % len(distributions[1])
            joint = tables.pu.joint(
                self._activities[activity], tables.tau[move], tables.active[move]
            )
            for busy, pu in product(range(2), repeat=2):
                weights = probabilities[case] * draws[draw] * joint[:, busy, pu]
                met = np.flatnonzero(weights)
                slots = self._slots(move[met], store[met], g[met], h[met], busy, pu)
                measured = self._metrics.measure(slots, self._problem, self._groups[reads])
                self._sums += measured @ weights[met]
                self._largest = np.maximum(self._largest, np.abs(measured).max(axis=1, initial=0))

    def _unseen_distribution(self, gain: str, read: bool) -> Floats:
        """The distribution of the gains that the batches leave out and a formula reads."""
        if not (self._blind and read):
            return np.ones(1)
        return Gains.of(self._tables.scenario.without_memory(gain).per_user(gain)).probabilities

    def _slots(self, move: Ints, store: Ints, g: Ints, h: Ints, busy: int, pu: int) -> Slot:
        tables, users = self._tables, np.arange(self._tables.scenario.n_users)[:, None]
        points, layout = self._points[store], self._problem.layout
        slots = PlannedSlots(
            action_table=tables.pu.action_table,
            tau=tables.tau[move],
            a=tables.active[move].T,
            planned=tables.energy[move].T,
            g=tables.g.values[g].T,
            h=tables.h.values[h].T,
            battery=points[:, layout.battery].T,
            q=points[:, layout.queue].T,
        )
        outcome = {"pu": np.full(len(move), pu), "busy": np.full(len(move), busy)}
        # What the metric does not read is a placeholder, where a formula may have no value.
        values = SlotArrays(tables.scenario, slots.inputs_with(outcome), len(move), possible=False)
        left, backlog = (values[name].astype(np.int64) for name in ("left_quanta", "backlog"))
        harvests = store // (self._stores // len(self._overflows))
        return values.as_slot(self._overflows[harvests, users, left], self._drops[users, backlog])


def _mean_overflows(tables: Tables, stores: Ints) -> Floats:
    """In quanta, by [the last harvests, user, quanta left]. `stores` are their grid points."""
    scenario, shown = tables.scenario, tables.scenario.shown_harvests
    lasts = stores[:: len(stores) // math.prod(map(len, shown)), Layout.of(scenario).harvest]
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
    move_of: Array, activity_of: Ints, stores: int, strides: Ints, batch: StateBatch, cases: Ints
) -> None:
    core = battery = start = -1
    for state in range(len(cases)):
        if core != batch.core[state]:
            core, battery = batch.core[state], batch.core[state] % len(move_of)
            start = strides[0] * activity_of[core // stores] + strides[2] * (core % stores)
        actions = batch.actions[min(state, len(batch.actions) - 1)]
        first = start + strides[3] * batch.g[state] + strides[4] * batch.h[state]
        for k in range(len(actions)):
            cases[state, k] = first + strides[1] * move_of[battery, actions[k]]


@kernel
def _add(table: Floats, places: Ints, amounts: Floats) -> None:
    for index in range(len(places)):
        table[places[index]] += amounts[index]
