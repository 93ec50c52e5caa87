"""The pay and recharge stages of one env's slot, in plain Python.

`rules.decide` fills a `Decision`. The built-in rules and a scenario's formulas are two suppliers of
each later stage. `crmac_gym.envs.batch.stages` has the same stages for many envs at once.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NoReturn, Protocol, TypeVar, cast

import numpy as np

from crmac_gym.formulas.unrolled import ListRunner
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawLayout, DrawStarts
from crmac_gym.model.payoff import PROBABILITY_INPUTS, Payoff, outcomes_in_envs
from crmac_gym.model.rules import (
    Rules,
    activity_after,
    cost,
    free_probabilities,
    known_outcome,
    may_have_sent,
    next_queue,
    recharge,
    signal_and_leak,
    throughput,
)
from crmac_gym.model.slot import PER_SLOT_INPUTS, PER_USER_INPUTS, PlannedSlots, Slot, played_slots
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.support.arrays import Array

Constants = TypeVar("Constants", Rules, ActionTable, DrawStarts)


class PlainFields:
    """A named tuple's fields as plain attributes, which Python reads several times faster."""


def as_plain_attributes(fields: Constants) -> Constants:
    plain = PlainFields()
    for name, value in fields._asdict().items():
        setattr(plain, name, value)
    return cast(Constants, plain)


class Decision:
    """What the decide stage leaves of one env's slot. The env fills the same one in each step."""

    def __init__(self, action_table: ActionTable, users: int) -> None:
        self.action_table = action_table
        self.choices = [0] * (1 + users)
        self.draws: list[float] = []  # the slot's row of the episode
        self.draws_before: list[float] = []
        self.battery: list[float] = []  # at the slot's start; empty until one has been played
        self.queue: list[float] = []  # likewise, and empty if there are no queues
        self.active = [False] * users
        self.planned = [0.0] * users  # the energy that each user sends if θ = 0
        self.busy = False

    def as_slot(self, layout: DrawLayout, battery_rule: BatteryRule) -> Slot:
        drawn = layout.split(np.array([self.draws]))
        active, planned, battery = np.array([self.active, self.planned, self.battery])[..., None]
        tau = np.array(self.choices[:1])
        by_user = active, planned, drawn.g.T, drawn.h.T, battery, np.array(self.queue)[:, None]
        slots = PlannedSlots(self.action_table, tau, *by_user)
        return played_slots(slots, drawn, np.array([self.busy]), battery_rule).row(0)


class Pay(Protocol):
    def pay(
        self, decision: Decision, battery: list[float], queue: list[float]
    ) -> tuple[float, float]:
        """The slot's throughput and cost. It leaves in the lists what is collected and unserved."""


class Recharge(Protocol):
    def recharge(self, decision: Decision, battery: list[float]) -> None:
        """Move `battery` on, from what the slot has left to the next slot's charge."""


class _Stage:
    def __init__(self, rules: Rules, layout: DrawLayout) -> None:
        self._rules, self._draw_starts = (
            as_plain_attributes(rules),
            as_plain_attributes(layout.starts),
        )
        self._layout, self._users, self._tally = layout, range(layout.users), [0.0] * layout.users


class BuiltInPay(_Stage):
    def pay(
        self, decision: Decision, battery: list[float], queue: list[float]
    ) -> tuple[float, float]:
        rules, draw_starts, draws = self._rules, self._draw_starts, decision.draws
        if rules.expected:
            activity = activity_after(rules, decision.draws_before[draw_starts.pu_active])
            free_silent, free_on_air = free_probabilities(
                activity, decision.action_table, decision.choices[0], decision.active, self._tally
            )
        elif decision.busy:
            return 0.0, 0.0
        else:
            free_silent, free_on_air = known_outcome(False, draws[draw_starts.pu_active])
        signal, leak = signal_and_leak(draw_starts, self._users, decision.planned, draws)
        if not may_have_sent(signal, leak, free_silent, free_on_air):
            return 0.0, 0.0
        airtime_ms = decision.action_table.airtime_ms[decision.choices[0]]
        gained = throughput(rules, airtime_ms, signal, free_silent, free_on_air)
        return gained, cost(rules, leak, free_silent, free_on_air)


class FormulaPay(_Stage):
    def __init__(self, rules: Rules, layout: DrawLayout, payoff: Payoff) -> None:
        super().__init__(rules, layout)
        widths = dict.fromkeys(PER_SLOT_INPUTS, 1) | dict.fromkeys(PER_USER_INPUTS, layout.users)
        widths |= {"q": layout.users if rules.queue_size else 0}
        widths |= dict.fromkeys(PROBABILITY_INPUTS, 1)
        self._starts = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
        self._payoff = payoff
        self._run = ListRunner(payoff.for_envs(rules.expected), self._starts)

    def pay(
        self, decision: Decision, battery: list[float], queue: list[float]
    ) -> tuple[float, float]:
        action_table, tau, draws = decision.action_table, decision.choices[0], decision.draws
        inputs = [
            action_table.time_ms[tau],
            action_table.airtime_ms[tau],
            action_table.sensing[tau],
            draws[self._draw_starts.pu_active],
            float(decision.busy),
            *map(float, decision.active),
            *decision.planned,
            *decision.battery,
            *draws[self._layout.gains],
            *decision.queue,
        ]
        if self._rules.expected:
            activity = activity_after(
                self._rules, decision.draws_before[self._draw_starts.pu_active]
            )
            free = free_probabilities(activity, action_table, tau, decision.active, self._tally)
            inputs += activity, *free
        results = self._run(inputs)
        if math.isnan(sum(results)):
            self._explain_nan(inputs)
        gained, charged, *changed = results
        for part in self._payoff.changed_parts:
            store = battery if part == "battery" else queue
            store[:], changed = changed[: len(store)], changed[len(store) :]
        return gained, charged

    def _explain_nan(self, inputs: list[float]) -> NoReturn:
        def input_of(name: str) -> Array:
            values = np.array(inputs[self._starts[name] :])
            return values[self._users, None] if name in PER_USER_INPUTS else values[:1]

        self._payoff.explain_nan(input_of, outcomes_in_envs(input_of, self._rules.expected))


class BuiltInRecharge(_Stage):
    def recharge(self, decision: Decision, battery: list[float]) -> None:
        rules, draws, first = self._rules, decision.draws, self._draw_starts.harvest_uj
        for user in self._users:
            battery[user] = recharge(rules, battery[user], draws[first + user])


class FormulaRecharge:
    def __init__(self, layout: DrawLayout, battery_rule: BatteryRule) -> None:
        self._harvests, self._battery_rule = layout.harvest_uj, battery_rule
        self._run = ListRunner(battery_rule.program, {"left": 0, "harvest_uj": layout.users})

    def recharge(self, decision: Decision, battery: list[float]) -> None:
        harvests = decision.draws[self._harvests]
        charges = self._run(battery + harvests)
        if math.isnan(sum(charges)):
            self._battery_rule.explain_nan(*np.array([battery, harvests])[..., None])
        battery[:] = charges


def add_arrivals(rules: Rules, layout: DrawLayout, decision: Decision, queue: list[float]) -> None:
    """The queues' part of the recharge stage, for which there is no formula."""
    for user, arrivals in enumerate(decision.draws[layout.arrivals]):
        queue[user] = next_queue(rules.queue_size, queue[user], arrivals)
