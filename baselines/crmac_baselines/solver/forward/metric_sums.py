"""Sums the metrics' formulas exactly, over the outcomes of every slot that a policy plays.

A formula is worked out once for each *case*: a move, the PU's activity, and the parts of the state
that it reads. The probability of each case is added up over the slots first.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.solver.forward.state_batches import StateBatch, action_in
from crmac_baselines.solver.limits import Estimate
from crmac_baselines.solver.size import NOISE, OUTCOME_WORK, SCALAR_WORK, Size
from crmac_baselines.solver.tables.axes import Axes
from crmac_baselines.solver.tables.cases import CaseReader, Cases, Lookup
from crmac_baselines.solver.tables.general_tables import GeneralTables
from crmac_baselines.solver.tables.table_access import first_place, locate, move_made, place_of
from crmac_baselines.solver.tables.tables import MoveIndex, Tables
from crmac_baselines.solver.tables.transitions import joint_distribution, transitions_of
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import kernel
from crmac_gym.model.parts import LAST_HARVEST, Part, state_parts
from crmac_gym.model.payoff import OUTCOMES
from crmac_gym.model.rules import dropped
from crmac_gym.model.slot import SlotArrays, events_behind, inputs_behind
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.spaces.states import nearest_levels
from crmac_gym.support.arrays import Floats, Ints

_MOST_CASES = 1 << 23  # in a table; if there are more, each visit is worked out as it comes
_NUMBERS_AT_A_TIME = 1 << 19
_ACTIVITIES = 2  # of the PU, at most


def with_metrics(estimate: Estimate, metrics: Metrics, scenario: Scenario) -> Estimate:
    """An estimate with what `ExactSums` takes at most."""
    size, groups = Size(scenario, measured=metrics.names), _grouped(metrics, scenario)
    counts = {read: _ACTIVITIES * size.cases(read.parts).count for read in groups}
    memory = (
        16 * sum(min(count, _MOST_CASES) for count in counts.values()) + 80 * _NUMBERS_AT_A_TIME
    )
    memory += 8 * len(groups) * (size.cores + size.pairs)
    memory += (
        0 if size.general else 24 * size.batteries * size.actions
    )  # the general case has pairs
    memory += size.tables().memory_bytes - Size(scenario).tables().memory_bytes
    further_outcomes = {read: Axes(read.events).count - 1 for read in groups}
    work = sum(further_outcomes[x] * (OUTCOME_WORK + SCALAR_WORK * counts[x]) for x in groups)
    return estimate._replace(memory_bytes=estimate.memory_bytes + memory, work=estimate.work + work)


class _Read(NamedTuple):
    parts: frozenset[str]  # of the state
    events: tuple[Part, ...]


def _grouped(metrics: Metrics, scenario: Scenario) -> dict[_Read, list[int]]:
    """The formulas, by what they read."""
    groups, parts = defaultdict(list), {part.name for part in state_parts(scenario)}
    for index, formula in enumerate(metrics.formulas):
        reads = inputs_behind(scenario, *formula.names)
        if "_harvest_overflow" in reads:
            reads |= {LAST_HARVEST}
        groups[_Read(reads & parts, events_behind(scenario, *formula.names))].append(index)
    return groups


class _Group:
    """Some formulas that read the same, and the probability of each of their cases so far.

    A case is numbered in C order over [the PU's activity, row, column]. With `blind`, the batches
    hold no gains, so every case stands for all the `unseen` ones.
    """

    def __init__(self, formulas: list[int], read: _Read, tables: Tables, blind: bool) -> None:
        reads, self.events = read
        counts, axes = (len(tables.move_list.tau), len(tables.pairs.move)), tables.axes
        self.formulas, self.unseen = formulas, axes.channel.only(reads) if blind else Axes([])
        self.cases = Cases(axes, reads - self.unseen.where.keys(), *counts)
        self.activities, activity_of = np.unique(tables.pu.activity, return_inverse=True)
        self.shape = len(self.activities), self.cases.rows, self.cases.columns
        count = len(self.activities) * self.cases.count
        table = np.zeros(count if count <= _MOST_CASES else 0)
        self.lookup = self.cases.lookup(table, tables.pairs, activity_of)


class ExactSums:
    """Takes every `StateBatch` of a policy. With `blind`, those hold no gains, as it reads none."""

    def __init__(self, metrics: Metrics, tables: Tables, blind: bool) -> None:
        self._metrics, self._tables, self._reader = (
            metrics,
            tables,
            CaseReader(tables.pu, tables.axes, tables.move_list, tables.pairs),
        )
        self._problem, battery_of = Problem(tables.scenario), tables.index.battery_of
        self._pair_index = MoveIndex(tables.pairs.pair_of, battery_of, np.zeros_like(battery_of))
        self._tau = tables.move_list.tau
        self._sums, self._largest = np.zeros((2, metrics.width))
        self._overflows, self._drops = (
            _mean_overflows(tables.scenario),
            _mean_drops(tables.scenario),
        )
        groups = _grouped(metrics, tables.scenario)
        self._groups = [_Group(own, reads, tables, blind) for reads, own in groups.items()]

    def enter(self, batch: StateBatch) -> None:
        cases = np.empty(batch.probabilities.shape, np.int64)
        probabilities = (batch.mass[:, None] * batch.probabilities).ravel()
        for group in self._groups:
            _number_cases(
                self._tables.general,
                self._pair_index,
                group.lookup,
                group.cases.columns,
                batch,
                cases,
            )
            if len(group.lookup.table):
                _add(group.lookup.table, cases.ravel(), probabilities)
            else:
                met = probabilities > 0
                distinct, which = np.unique(cases.ravel()[met], return_inverse=True)
                sums = np.bincount(which, probabilities[met]).astype(np.float64)
                self._work_out(group, distinct, sums)

    def total(self) -> Floats:
        """By column."""
        for group in self._groups:
            met = np.flatnonzero(group.lookup.table)
            self._work_out(group, met, group.lookup.table[met])
        self._groups = []
        if self._tables.scenario.continuing:  # a state that is left for good keeps a rounding error
            return np.asarray(self._sums * (np.abs(self._sums) > NOISE * self._largest))
        return self._sums

    def _work_out(self, group: _Group, cases: Ints, probabilities: Floats) -> None:
        tables, size = self._tables, max(1, _NUMBERS_AT_A_TIME // self._metrics.width)
        draws = joint_distribution(
            [np.ones(1), *(x.probabilities for x in group.unseen.distributions)]
        )
        for first in range(0, total := len(cases) * len(draws), size):
            case, draw = np.divmod(np.arange(first, min(first + size, total)), len(draws))
            activity, row, column = np.unravel_index(cases[case], group.shape)
            move = self._reader.moves_in(group.cases, row)
            tau, active = self._tau[move], tables.move_list.active[move]
            joint = tables.pu.joint(group.activities[activity], tau, active).reshape(len(move), -1)
            for (busy, pu), in_outcome in zip(OUTCOMES, joint.T, strict=True):
                weights = probabilities[case] * draws[draw] * in_outcome
                met = np.flatnonzero(weights)
                inputs = self._reader.inputs(group.cases, row[met], column[met])
                inputs.given |= group.unseen.values_at(draw[met])
                slots = SlotArrays(tables.scenario, inputs, True, busy=busy, pu=pu)
                for given_events, probability in slots.by_events(group.events):
                    self._measure(group, given_events, weights[met] * probability)

    def _measure(self, group: _Group, slots: SlotArrays, weights: Floats) -> None:
        """What is lost to the next harvests and arrivals counts with its mean."""
        scenario = self._tables.scenario
        users = np.arange(scenario.n_users)[:, None]
        names = set().union(*(self._metrics.formulas[x].names for x in group.formulas))
        if "overflow" in names:
            last = np.zeros((1, 1), np.int64)
            if shown := scenario.shown_harvests:
                last = nearest_levels(shown, np.atleast_2d(slots[LAST_HARVEST]).T).T
            left = slots["_left"].astype(np.int64)
            slots["_harvest_overflow"] = self._overflows[users, last, left]
        if "dropped" in names:
            slots["dropped"] = self._drops[users, slots["_backlog"].astype(np.int64)]
        measured = self._metrics.measure_values(
            slots, len(weights), self._problem, group.formulas, slots.possible
        )
        self._sums += measured @ weights
        self._largest = np.maximum(
            self._largest, np.abs(measured).max(axis=1, where=weights > 0, initial=0)
        )


def _mean_overflows(scenario: Scenario) -> Floats:
    """In quanta, by [user, its last harvest, quanta left]."""
    sources = scenario.per_user("harvest_uj")
    lasts = max(map(len, scenario.shown_harvests), default=1)
    means = np.zeros((len(sources), lasts, scenario.capacity + 1))
    for user, harvests in enumerate(sources):
        lost = BatteryRule(scenario).overflows(user, harvests.values).T
        means[user, : len(harvests)] = transitions_of(harvests)[:lasts] @ lost
    return means


def _mean_drops(scenario: Scenario) -> Floats:
    """In packets, by [user, backlog]."""
    size, means = scenario.queue_size, np.zeros((scenario.n_users, scenario.queue_size + 1))
    for user, arrivals in enumerate(scenario.arrival_sources):
        lost = dropped(size, np.arange(size + 1), arrivals.values[:, None])
        means[user] = arrivals.probabilities @ lost
    return means


@kernel
def _number_cases(
    general: GeneralTables | None,
    pair_index: MoveIndex,
    lookup: Lookup,
    columns: int,
    batch: StateBatch,
    cases: Ints,
) -> None:
    for state in range(len(cases)):
        core, g, h = batch.core[state], batch.g[state], batch.h[state]
        at, first = locate(general, core, g, h), first_place(lookup, core, g, h)
        for k in range(batch.actions.shape[1]):
            pair = move_made(general, pair_index, at, action_in(batch, state, k))
            row, column = place_of(lookup, first, pair)
            cases[state, k] = row * np.uint64(columns) + column


@kernel
def _add(table: Floats, places: Ints, amounts: Floats) -> None:
    for index in range(len(places)):
        table[places[index]] += amounts[index]
