"""The three stages of a slot, for a batch of envs: decide, pay and recharge.

Each stage is one pass over the batch. The built-in rules supply a stage as a kernel, and a
scenario's formulas as a program for the `ArrayRunner`. `crmac_gym.model.stages` has the same stages
for one env.

A tuple's length is part of its type, so a kernel that takes `one_per_user` is compiled with the
users' loops unrolled.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.compiling import kernel
from crmac_gym.model.draws import DrawLayout, DrawStarts
from crmac_gym.model.payoff import PROBABILITY_INPUTS, Payoff, outcomes_in_envs
from crmac_gym.model.rules import (
    Rules,
    activity_after,
    cost,
    decide,
    free_probabilities,
    known_outcome,
    may_have_sent,
    next_queue,
    recharge,
    sensing_decision,
    signal_and_leak,
    throughput,
)
from crmac_gym.model.slot import PlannedSlots, Slot, played_slots
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_NO_ENTRY = -1


class Decisions(NamedTuple):
    """What the decide stage leaves of a slot, by [env] or [env, user]. Energies are in quanta."""

    action_table: ActionTable
    draws: Floats  # [env, column]: the slot's row of each episode
    draws_before: Floats
    tau: Ints  # a row of the action table
    battery: Floats  # at the slot's start
    active: Array  # 0 or 1, as is `busy`: a kernel would branch on Booleans
    planned: Floats  # what each user sends if θ = 0
    busy: Array
    queue: Floats  # at the slot's start; its last axis is empty if there are no queues

    def as_planned(self, layout: DrawLayout) -> PlannedSlots:
        g, h = self.draws[:, layout.g], self.draws[:, layout.h]
        by_user = self.active.T, self.planned.T, g.T, h.T, self.battery.T, self.queue.T
        return PlannedSlots(self.action_table, self.tau, *by_user)

    def as_slot(self, problem: Problem) -> Slot:
        layout = problem.draw_layout
        drawn = layout.split(self.draws)
        return played_slots(self.as_planned(layout), drawn, self.busy, problem.battery_rule)


class Pay(Protocol):
    def pay(self, decisions: Decisions, states: States, figures: Floats) -> None:
        """Fill `figures` with the slot's [throughput, cost], by env.

        It leaves in `states` the energy that is collected and the packets that are not served.
        """


class Recharge(Protocol):
    def recharge(self, decisions: Decisions, states: States) -> None:
        """Move the batteries on, from what the slot has left to the next slot's charge."""


class Stages:
    """The stages of one problem, with room for `size` envs."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.deciding = Decide(problem, size)
        self.paying: Pay = BuiltInPay(problem, size)
        self.recharging: Recharge = BuiltInRecharge(problem, size)
        if problem.payoff:
            self.paying = FormulaPay(problem, size, problem.payoff)
        if problem.scenario.battery_formula:
            self.recharging = FormulaRecharge(problem, size)
        self.arriving = Arrive(problem, size) if problem.scenario.queue_size else None


class _Stage:
    def __init__(self, problem: Problem, size: int) -> None:
        self._problem, self._rules = problem, problem.rules
        self._draw_starts, self._state_starts = problem.draw_layout.starts, problem.layout.starts
        self._one_per_user = (0,) * problem.scenario.n_users


class Decide(_Stage):
    """Each call writes over the arrays of the last call's decisions."""

    def __init__(self, problem: Problem, size: int) -> None:
        super().__init__(problem, size)
        shape = size, problem.scenario.n_users
        self._tau, self._busy = np.empty(size, np.int64), np.empty(size, np.uint8)
        hidden_pu = self._state_starts.pu if self._rules.pu_hidden else _NO_ENTRY
        self._places = self._draw_starts, self._state_starts.battery, hidden_pu
        self._by_user = np.empty(shape), np.empty(shape, np.uint8), np.empty(shape)
        self._queue = np.empty((len(problem.scenario.initial_queues), size)).T

    def decide(
        self,
        action_table: ActionTable,
        choices: Ints,
        draws: Floats,
        draws_before: Floats,
        states: States,
    ) -> Decisions:
        """In `states`, it spends from the batteries and notes what it finds of a hidden PU."""
        decisions = Decisions(
            action_table, draws, draws_before, self._tau, *self._by_user, self._busy, self._queue
        )
        if self._rules.queue_size:
            _store(states.queue.T, self._queue)
        unsigned = choices.view(np.uint64)  # this spares Numba its check for negative indices
        _decide(*self._places, unsigned, states.rows, decisions, self._one_per_user)
        return decisions


class BuiltInPay(_Stage):
    def __init__(self, problem: Problem, size: int) -> None:
        super().__init__(problem, size)
        users = problem.scenario.n_users
        self._room = np.empty(size, np.uint64), np.empty((size, 4)), np.empty(users)

    def pay(self, decisions: Decisions, states: States, figures: Floats) -> None:
        _pay(self._rules, self._draw_starts, decisions, figures, *self._room, self._one_per_user)


class FormulaPay(_Stage):
    def __init__(self, problem: Problem, size: int, payoff: Payoff) -> None:
        super().__init__(problem, size)
        self._payoff = payoff
        self._run = ArrayRunner(payoff.for_envs(self._rules.expected))
        self._results = np.empty((2 + len(payoff.changed_parts) * problem.scenario.n_users, size))
        self._probabilities = np.empty((len(PROBABILITY_INPUTS), size))
        self._tally = np.empty(problem.scenario.n_users)

    def pay(self, decisions: Decisions, states: States, figures: Floats) -> None:
        rules, slots = self._rules, decisions.as_planned(self._problem.draw_layout)
        outcome = {"pu": decisions.draws[:, self._draw_starts.pu_active], "busy": decisions.busy}
        if rules.expected:
            _fill_probabilities(
                rules, self._draw_starts, decisions, self._probabilities, self._tally
            )
            outcome |= dict(zip(PROBABILITY_INPUTS, self._probabilities, strict=True))
        input_of = slots.inputs_with(outcome)
        if not self._run(input_of, self._results):
            self._payoff.explain_nan(input_of, outcomes_in_envs(input_of, rules.expected))
        figures[:] = self._results[:2]
        changed = self._results[2:].reshape(-1, states.n_users, len(states))
        for part, by_user in zip(self._payoff.changed_parts, changed, strict=True):
            _store(by_user, getattr(states, part))


class BuiltInRecharge(_Stage):
    def recharge(self, decisions: Decisions, states: States) -> None:
        firsts = self._draw_starts.harvest_uj, self._state_starts.battery
        _recharge(self._rules, *firsts, decisions.draws, states.rows, self._one_per_user)


class FormulaRecharge(_Stage):
    def __init__(self, problem: Problem, size: int) -> None:
        super().__init__(problem, size)
        self._run = ArrayRunner(problem.battery_rule.program)
        self._charges = np.empty((problem.scenario.n_users, size))

    def recharge(self, decisions: Decisions, states: States) -> None:
        harvests = decisions.draws[:, self._problem.draw_layout.harvest_uj]
        inputs = {"left": states.battery.T, "harvest_uj": harvests.T}
        if not self._run(inputs.__getitem__, self._charges):
            self._problem.battery_rule.explain_nan(**inputs)
        _store(self._charges, states.battery)


class Arrive(_Stage):
    """The queues' part of the recharge stage, for which there is no formula."""

    def add_arrivals(self, decisions: Decisions, states: States) -> None:
        firsts = self._draw_starts.arrivals, self._state_starts.queue
        _add_arrivals(self._rules, *firsts, decisions.draws, states.rows, self._one_per_user)


def _store(by_user: Floats, part: Floats) -> None:
    """Write values by [user, env] into a part of the states."""
    for column, values in zip(part.T, by_user, strict=True):
        column[:] = values  # a user at a time, as NumPy is slow along short rows


@kernel
def _decide(
    draw_starts: DrawStarts,
    first_battery: int,
    hidden_pu: int,
    choices: Array,
    states: Floats,
    decisions: Decisions,
    one_per_user: tuple[int, ...],
) -> None:
    users, action_table = range(len(one_per_user)), decisions.action_table
    for env in range(len(states)):
        battery, action, draws = states[env, first_battery:], choices[env], decisions.draws[env]
        active, planned = decisions.active[env], decisions.planned[env]
        decisions.tau[env] = action[0]
        for user in users:
            decisions.battery[env, user] = battery[user]
        busy = decide(action_table, draw_starts, users, action, draws, battery, active, planned)
        decisions.busy[env] = busy
        if hidden_pu != _NO_ENTRY:
            states[env, hidden_pu] = sensing_decision(active, busy)


@kernel
def _pay(
    rules: Rules,
    draw_starts: DrawStarts,
    decisions: Decisions,
    figures: Floats,
    senders: Array,
    transmissions: Floats,
    tally: Floats,
    one_per_user: tuple[int, ...],
) -> None:
    """Only the envs that sent need a logarithm. Listing them is cheaper than a random branch."""
    action_table, count = decisions.action_table, 0
    for env in range(len(senders)):
        draws, planned = decisions.draws[env], decisions.planned[env]
        if rules.expected:
            activity = activity_after(rules, decisions.draws_before[env, draw_starts.pu_active])
            tau, active = decisions.tau[env], decisions.active[env]
            free = free_probabilities(activity, action_table, tau, active, tally)
        else:
            free = known_outcome(decisions.busy[env], draws[draw_starts.pu_active])
        signal, leak = signal_and_leak(draw_starts, range(len(one_per_user)), planned, draws)
        senders[count], entry = env, transmissions[count]
        entry[0], entry[1], entry[2], entry[3] = signal, leak, free[0], free[1]
        count += may_have_sent(signal, leak, free[0], free[1])
        figures[0, env] = figures[1, env] = 0.0
    for sender in range(count):
        env, (signal, leak, free_silent, free_on_air) = senders[sender], transmissions[sender]
        airtime_ms = action_table.airtime_ms[decisions.tau[env]]
        figures[0, env] = throughput(rules, airtime_ms, signal, free_silent, free_on_air)
        figures[1, env] = cost(rules, leak, free_silent, free_on_air)


@kernel
def _fill_probabilities(
    rules: Rules,
    draw_starts: DrawStarts,
    decisions: Decisions,
    probabilities: Floats,
    tally: Floats,
) -> None:
    """The values of `PROBABILITY_INPUTS`, by env."""
    for env in range(len(decisions.tau)):
        activity = activity_after(rules, decisions.draws_before[env, draw_starts.pu_active])
        probabilities[0, env] = activity
        probabilities[1, env], probabilities[2, env] = free_probabilities(
            activity, decisions.action_table, decisions.tau[env], decisions.active[env], tally
        )


@kernel
def _recharge(
    rules: Rules,
    first_harvest: int,
    first_battery: int,
    draws: Floats,
    states: Floats,
    one_per_user: tuple[int, ...],
) -> None:
    for env in range(len(states)):
        battery, harvest_uj = states[env, first_battery:], draws[env, first_harvest:]
        for user in range(len(one_per_user)):
            battery[user] = recharge(rules, battery[user], harvest_uj[user])


@kernel
def _add_arrivals(
    rules: Rules,
    first_arrival: int,
    first_queue: int,
    draws: Floats,
    states: Floats,
    one_per_user: tuple[int, ...],
) -> None:
    for env in range(len(states)):
        queue, arrivals = states[env, first_queue:], draws[env, first_arrival:]
        for user in range(len(one_per_user)):
            queue[user] = next_queue(rules.queue_size, queue[user], arrivals[user])
