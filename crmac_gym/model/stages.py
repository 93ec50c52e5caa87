"""The stages of one env's slot, in plain Python.

`rules.decide` fills a `Decision`. The built-in rules and a scenario's formulas are two suppliers of
each later stage. `crmac_gym.envs.batch.stages` has the same stages for many envs at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import getitem
from typing import Protocol, TypeVar, cast

import numpy as np

from crmac_gym.formulas.unrolled import ListRunner, UnrolledProgram
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.decisions import DecisionReader, Decisions
from crmac_gym.model.draws import DrawLayout, DrawStarts
from crmac_gym.model.parts import action_parts, carried_parts, owners_of, slices_of
from crmac_gym.model.payoff import PROBABILITY_INPUTS, Payoff
from crmac_gym.model.rules import (
    Rules,
    activity_after,
    cost,
    free_probabilities,
    known_outcome,
    may_have_sent,
    recharge,
    signal_and_leak,
    throughput,
)
from crmac_gym.model.slot_inputs import BY_REQUEST, BY_SENSING_TIME
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.battery import BatteryRule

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
        self.carried: list[float] = []  # the entries of `carried_parts`, likewise
        self.active = [False] * users
        self.planned = [0.0] * users  # the energy that each user sends if θ = 0
        self.busy = False

    def as_batch(self) -> Decisions:
        rows = (np.array([getattr(self, name)]) for name in Decisions._fields[1:])
        return Decisions(self.action_table, *rows)


class Pay(Protocol):
    def pay(
        self, decision: Decision, battery: list[float], carried: list[float]
    ) -> tuple[float, float]:
        """The slot's throughput and cost. It puts in the lists what the slot leaves there."""


class Recharge(Protocol):
    def recharge(self, decision: Decision, battery: list[float]) -> None:
        """Move `battery` on, from what the slot has left to the next slot's charge."""


class _Stage:
    def __init__(self, rules: Rules, layout: DrawLayout) -> None:
        self._rules, self._draw_starts = (
            as_plain_attributes(rules),
            as_plain_attributes(layout.starts),
        )
        self._users, self._tally = range(layout.users), [0.0] * layout.users


class BuiltInPay(_Stage):
    def pay(
        self, decision: Decision, battery: list[float], carried: list[float]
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


class _SlotProgram:
    """Runs a program on the inputs of one `Decision`, and on any `further` ones."""

    def __init__(self, scenario: Scenario, program: UnrolledProgram, *further: str) -> None:
        users, layout, carried = scenario.n_users, DrawLayout.of(scenario), carried_parts(scenario)
        choices = [part for part in action_parts(scenario) if not part.is_basic]
        self._u, self._listed = slice(1, 1 + users), [x.listed for x in choices for _ in x.sizes]
        self._asks = any(name in BY_REQUEST for name, _ in program.inputs)
        # In the order in which `__call__` lists them, after the draws.
        widths = dict.fromkeys([*BY_SENSING_TIME, "busy"], 1)
        widths |= dict.fromkeys(("a", "_planned", "b"), users)
        widths |= {part.name: part.width for part in (*carried, *choices)}
        widths |= dict.fromkeys(("_u", *BY_REQUEST), users * self._asks) | dict.fromkeys(further, 1)
        starts = dict(zip(widths, accumulate(widths.values(), initial=layout.width), strict=False))
        starts |= {name: getattr(at, "start", at) for name, at in layout.inputs.items()}
        self._run = ListRunner(program, starts)

    def __call__(self, decision: Decision, *further: float) -> Sequence[float]:
        action_table, tau = decision.action_table, decision.choices[0]
        inputs = [
            *decision.draws,
            action_table.time_ms[tau],
            action_table.airtime_ms[tau],
            action_table.sensing[tau],
            float(decision.busy),
            *map(float, decision.active),
            *decision.planned,
            *decision.battery,
            *decision.carried,
        ]
        if self._listed:
            inputs += map(getitem, self._listed, decision.choices[self._u.stop :])
        if self._asks:
            inputs += (u := decision.choices[self._u])
            inputs += map(action_table.power_mw[tau].__getitem__, u)
            inputs += map(action_table.request[tau].__getitem__, u)
        inputs += further
        return self._run(inputs)


class Allow:
    """The stage before all others, where there is an `allowed_formula`."""

    def __init__(self, scenario: Scenario, payoff: Payoff) -> None:
        self._scenario, self._payoff = scenario, payoff
        self._run = _SlotProgram(scenario, payoff.allowed)
        self._owned = [
            (at, x) for at, x in enumerate(owners_of(action_parts(scenario))) if x is not None
        ]

    def bar(self, decision: Decision) -> None:
        """Each entry of a user that is not allowed takes its first value, so the user sits out."""
        allowed = self._run(decision)
        if math.isnan(sum(allowed)):
            inputs = DecisionReader(self._scenario).inputs(decision.as_batch())
            self._payoff.explain_nan_in_allowed(inputs)
        if not all(allowed):
            for entry, user in self._owned:
                if not allowed[user]:
                    decision.choices[entry] = 0


class FormulaPay(_Stage):
    def __init__(self, scenario: Scenario, rules: Rules, payoff: Payoff) -> None:
        super().__init__(rules, DrawLayout.of(scenario))
        self._scenario, self._payoff = scenario, payoff
        self._run = _SlotProgram(scenario, payoff.for_envs(rules.expected), *PROBABILITY_INPUTS)
        self._carried = slice(2, 2 + sum(part.width for part in carried_parts(scenario)))
        self._battery = slices_of(payoff.changed_parts, first=2).get("b")

    def pay(
        self, decision: Decision, battery: list[float], carried: list[float]
    ) -> tuple[float, float]:
        probabilities = self._probabilities(decision) if self._rules.expected else ()
        results = self._run(decision, *probabilities)
        if math.isnan(sum(results)):
            inputs = DecisionReader(self._scenario).inputs(decision.as_batch())
            inputs.given |= zip(PROBABILITY_INPUTS, np.c_[list(probabilities)], strict=False)
            self._payoff.explain_nan_in_envs(inputs, self._rules.expected)
        carried[:] = results[self._carried]
        if self._battery:
            battery[:] = results[self._battery]
        return results[0], results[1]

    def _probabilities(self, decision: Decision) -> tuple[float, ...]:
        activity = activity_after(self._rules, decision.draws_before[self._draw_starts.pu_active])
        return activity, *free_probabilities(
            activity, decision.action_table, decision.choices[0], decision.active, self._tally
        )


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
