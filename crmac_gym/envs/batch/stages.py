"""The three stages of a slot, for a batch of envs: decide, pay and recharge.

Each stage is one pass over the batch. The built-in rules supply a stage as a kernel, and a
scenario's formulas as a program for the `ArrayRunner`. `crmac_gym.model.stages` has the same stages
for one env.

A tuple's length is part of its type, so a kernel that takes `one_per_user` is compiled with the
users' loops unrolled.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.model.compiling import kernel
from crmac_gym.model.decisions import Decisions
from crmac_gym.model.draws import DrawStarts
from crmac_gym.model.parts import action_parts, carried_parts, owners_of
from crmac_gym.model.payoff import PROBABILITY_INPUTS, Payoff
from crmac_gym.model.rules import (
    Rules,
    activity_after,
    cost,
    decide,
    free_probabilities,
    known_outcome,
    may_have_sent,
    recharge,
    sensing_decision,
    signal_and_leak,
    throughput,
)
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints

_NO_ENTRY = -1


class Pay(Protocol):
    def pay(self, decisions: Decisions, states: States, figures: Floats) -> None:
        """Fill `figures` with the slot's [throughput, cost], by env.

        It puts in `states` what the slot leaves in the parts that formulas move.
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


class _Stage:
    def __init__(self, problem: Problem, size: int) -> None:
        self._problem, self._rules = problem, problem.rules
        self._draw_starts, self._layout = problem.draw_layout.starts, problem.layout
        self._one_per_user = (0,) * problem.scenario.n_users


class Decide(_Stage):
    """Each call writes over the arrays of the last call's decisions."""

    def __init__(self, problem: Problem, size: int) -> None:
        super().__init__(problem, size)
        shape, layout = (size, problem.scenario.n_users), self._layout
        hidden_pu = layout.pu.start if self._rules.pu_hidden else _NO_ENTRY
        self._places = self._draw_starts, layout.battery.start, hidden_pu
        self._carried = layout.places_of(carried_parts(problem.scenario))
        self._allowing = None
        if problem.payoff and problem.scenario.allowed_formula is not None:
            self._allowing = Allow(problem, size, problem.payoff)
        self._room: tuple[Array, ...] = (
            # Unsigned indices spare Numba its check for negative ones.
            np.empty((size, len(problem.action_codec.grid.sizes)), np.uint64),
            *(np.empty(shape), np.empty(shape, np.uint8), np.empty(shape)),
            np.empty(size, np.uint8),
            np.empty((len(self._carried), size)).T,
        )

    def decide(
        self,
        action_table: ActionTable,
        choices: Ints,
        draws: Floats,
        draws_before: Floats,
        states: States,
    ) -> Decisions:
        """In `states`, it spends from the batteries and notes what it finds of a hidden PU."""
        decisions = Decisions(action_table, draws, draws_before, *self._room)
        decisions.choices[...] = choices.view(np.uint64)
        for kept, place in zip(decisions.carried.T, self._carried, strict=True):
            kept[:] = states.rows[:, place]
        if self._allowing:
            self._allowing.bar(decisions, states)
        _decide(*self._places, states.rows, decisions, self._one_per_user)
        return decisions


class Allow(_Stage):
    """The start of the decide stage, where there is an `allowed_formula`."""

    def __init__(self, problem: Problem, size: int, payoff: Payoff) -> None:
        super().__init__(problem, size)
        self._payoff, self._run = payoff, ArrayRunner(payoff.allowed)
        self._allowed = np.empty((problem.scenario.n_users, size))
        self._owners = owners_of(action_parts(problem.scenario))

    def bar(self, decisions: Decisions, states: States) -> None:
        """Each entry of a user that is not allowed takes its first value, so the user sits out."""
        inputs = self._problem.decision_reader.inputs(decisions._replace(battery=states.battery))
        if not self._run(inputs, self._allowed):
            self._payoff.explain_nan_in_allowed(inputs)
        allowed = self._allowed != 0
        for entry, user in zip(decisions.choices.T, self._owners, strict=True):
            if user is not None:
                entry *= allowed[user]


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
        program = payoff.for_envs(self._rules.expected)
        self._run = ArrayRunner(program)
        self._changed = self._layout.places_of(payoff.changed_parts)
        self._results = np.empty((len(program.outputs), size))
        self._probabilities = np.empty((len(PROBABILITY_INPUTS), size))
        self._tally = np.empty(problem.scenario.n_users)

    def pay(self, decisions: Decisions, states: States, figures: Floats) -> None:
        rules, inputs = self._rules, self._problem.decision_reader.inputs(decisions)
        if rules.expected:
            _fill_probabilities(
                rules, self._draw_starts, decisions, self._probabilities, self._tally
            )
            inputs.given |= zip(PROBABILITY_INPUTS, self._probabilities, strict=True)
        if not self._run(inputs, self._results):
            self._payoff.explain_nan_in_envs(inputs, rules.expected)
        figures[:] = self._results[:2]
        _store(self._results[2 : 2 + len(self._changed)], states.rows, self._changed)


class BuiltInRecharge(_Stage):
    def recharge(self, decisions: Decisions, states: States) -> None:
        firsts = self._draw_starts.harvest_uj, self._layout.battery.start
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
        _store(self._charges, states.rows, range(self._layout.width)[self._layout.battery])


def _store(by_entry: Floats, states: Floats, places: Sequence[int]) -> None:
    """Write values by [entry, env] into these entries of the states."""
    for place, values in zip(places, by_entry, strict=True):
        states[:, place] = values  # an entry at a time, as NumPy is slow along short rows


@kernel
def _decide(
    draw_starts: DrawStarts,
    first_battery: int,
    hidden_pu: int,
    states: Floats,
    decisions: Decisions,
    one_per_user: tuple[int, ...],
) -> None:
    users, action_table = range(len(one_per_user)), decisions.action_table
    for env in range(len(states)):
        battery, action, draws = (
            states[env, first_battery:],
            decisions.choices[env],
            decisions.draws[env],
        )
        active, planned = decisions.active[env], decisions.planned[env]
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
            tau, active = decisions.choices[env, 0], decisions.active[env]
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
        airtime_ms = action_table.airtime_ms[decisions.choices[env, 0]]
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
    for env in range(len(decisions.busy)):
        activity = activity_after(rules, decisions.draws_before[env, draw_starts.pu_active])
        probabilities[0, env] = activity
        probabilities[1, env], probabilities[2, env] = free_probabilities(
            activity,
            decisions.action_table,
            decisions.choices[env, 0],
            decisions.active[env],
            tally,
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
