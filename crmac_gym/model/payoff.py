"""A scenario's formulas for the pay stage, as the programs that envs and solvers run.

They give the throughput and the cost, and what the slot leaves in the state's carried parts. A
slot has four *outcomes*: the channel is found free or busy, with the PU silent or on air. A program
gives NaN where a formula has no usable value in an outcome that can happen.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import product
from operator import add, mul
from typing import Any, NoReturn, TypeAlias

import numpy as np

from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Quantity, Symbol, apply, at_least
from crmac_gym.formulas.unrolled import UnrolledProgram, unroll
from crmac_gym.model.parts import Part, carried_parts, state_parts
from crmac_gym.model.rules import next_queue
from crmac_gym.model.slot import SlotArrays, SlotSymbols, events_behind
from crmac_gym.model.slot_inputs import SlotInputs
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import DECLARED_FIELDS, PAYOFF_FIELDS
from crmac_gym.support.arrays import Bools

OUTCOMES = tuple(product((0.0, 1.0), repeat=2))  # each is (busy, pu)
FIGURES = ("_throughput", "_cost")
# What a mean over the outcomes takes in place of `pu` and `busy`: the probability that the PU is on
# air, and the two that `rules.free_probabilities` gives.
PROBABILITY_INPUTS = ("_activity", "_free_silent", "_free_on_air")
# What `Payoff.by_outcome` takes in their place: whether each outcome can happen.
POSSIBLE_INPUTS = tuple(f"_possible_{outcome}" for outcome in range(len(OUTCOMES)))

# An expected reward is a mean over at most so many entries of events, as each doubles the program.
# Where the figures read more, all are taken as drawn, which leaves the mean of the reward the same.
MOST_AVERAGED_EVENTS = 6

SlotQuantities: TypeAlias = Callable[[SlotSymbols], Sequence[Symbol]]  # each one value for the slot


def has_formulas(scenario: Scenario) -> bool:
    """Whether formulas supply the pay stage, in place of the built-in rules."""
    return bool(scenario.own_rules([*PAYOFF_FIELDS, *DECLARED_FIELDS]) or carried_parts(scenario))


class Payoff:
    """A throughput or cost that the scenario does not set is the built-in rule's text.

    Attributes:
        changed_parts: The parts of the state that the formulas move: `carried_parts`, and then
            the batteries if they collect energy.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        collects = scenario.slot_harvest_formula is not None
        batteries = [part for part in state_parts(scenario) if part.name == "b" and collects]
        self.changed_parts = (*carried_parts(scenario), *batteries)

    @cached_property
    def averaged_events(self) -> tuple[Part, ...]:
        """Those that `means` and an expected reward are means over."""
        events = events_behind(self.scenario, *FIGURES)
        return events if sum(event.width for event in events) <= MOST_AVERAGED_EVENTS else ()

    @cached_property
    def allowed(self) -> UnrolledProgram:
        """Gives each user's value of `allowed_formula`."""
        return self._unroll([self._symbols()["_allowed"]])

    def for_envs(self, expected: bool) -> UnrolledProgram:
        """Gives [throughput, cost], the `changed_parts` with any arrivals, and then the events.

        All are for the outcome that the inputs `pu` and `busy` name, except that the first two are
        means over the outcomes if they are `expected`.
        """
        slot = self._symbols()
        figures = self._means(slot) if expected else [slot[name] for name in FIGURES]
        changed = [_with_arrivals(part, slot) for part in self.changed_parts]
        return self._unroll([*figures, *changed, *(slot[x] for x in self.scenario.events)])

    @cached_property
    def means(self) -> UnrolledProgram:
        """Gives the means of [throughput, cost] over the outcomes."""
        return self._unroll(self._means(self._symbols()))

    def by_outcome(self, quantities: SlotQuantities) -> UnrolledProgram:
        """Gives some quantities by [outcome, quantity], with 0 where an outcome cannot happen."""
        slot = self._symbols()
        values = self._in_each_outcome(quantities, [slot[x] for x in POSSIBLE_INPUTS])
        return self._unroll([value for own in values for value in own])

    def explain_nan(
        self, inputs: SlotInputs, possible: Bools, names: Sequence[str], events: Sequence[Part] = ()
    ) -> NoReturn:
        """Raise the error that shows where a program's NaN came from.

        `possible` says by [outcome, slot] which outcomes can happen. `names` are those of
        `SlotValues` to look at, in each way that these `events` can turn out.
        """
        self._work_out(inputs, possible, names, events)
        raise AssertionError("A program gave NaN where its formulas have values.")

    def explain_nan_in_envs(self, inputs: SlotInputs, expected: bool) -> NoReturn:
        """`explain_nan` for `for_envs`."""
        met = np.array([(inputs("busy") == busy) & (inputs("pu") == pu) for busy, pu in OUTCOMES])
        if expected:
            self._work_out(inputs, outcomes_in_means(inputs), FIGURES, self.averaged_events)
        names = *self.scenario.events, *(part.rule for part in self.changed_parts), *FIGURES
        self.explain_nan(inputs, met, names)

    def explain_nan_in_allowed(self, inputs: SlotInputs) -> NoReturn:
        """`explain_nan` for `allowed`, which reads no outcome."""
        self.explain_nan(inputs, np.ones((len(OUTCOMES), inputs.count), np.bool_), ["_allowed"])

    def _work_out(
        self, inputs: SlotInputs, possible: Bools, names: Sequence[str], events: Sequence[Part]
    ) -> None:
        for name, ((busy, pu), can_happen) in product(names, zip(OUTCOMES, possible, strict=True)):
            slots = SlotArrays(self.scenario, inputs, can_happen, busy=busy, pu=pu)
            for given_events, _ in slots.by_events(events):
                given_events[name]

    def _symbols(self) -> SlotSymbols:
        return SlotSymbols(self.scenario, ProgramBuilder())

    def _means(self, slot: SlotSymbols) -> list[Symbol]:
        def figures(slot: SlotSymbols) -> list[Symbol]:
            read = {name: events_behind(self.scenario, name) for name in FIGURES}
            return [
                mean_over(x if self.averaged_events else (), name, slot) for name, x in read.items()
            ]

        weights = outcome_probabilities(*(slot[name] for name in PROBABILITY_INPUTS))
        by_figure = zip(*self._in_each_outcome(figures, weights), strict=True)
        return [reduce(add, map(mul, values, weights)) for values in by_figure]

    def _in_each_outcome(
        self, quantities: SlotQuantities, possible: list[Symbol]
    ) -> list[list[Symbol]]:
        builder, results = possible[0].builder, []
        for (busy, pu), can_happen in zip(OUTCOMES, possible, strict=True):
            values = quantities(SlotSymbols(self.scenario, builder, busy=busy, pu=pu))
            results.append([apply(builder, "where", can_happen, x, 0.0) for x in values])
        return results

    def _unroll(self, results: list[Symbol]) -> UnrolledProgram:
        return unroll(results, self.scenario.n_users)


def mean_over(events: Sequence[Part], name: str, slot: SlotSymbols) -> Symbol:
    """The mean of a name over the ways that these events can turn out."""
    terms = [
        weight * apply(slot.builder, "where", weight, given_events[name], 0.0)
        for given_events, weight in slot.by_events(events)
    ]
    return reduce(add, terms)  # type: ignore[no-any-return]


def _with_arrivals(part: Part, slot: SlotSymbols) -> Any:
    left = slot[part.rule]
    return next_queue(part.scale, left, slot["_arrivals"]) if part.arrivals else left


def outcome_probabilities(
    activity: Quantity, free_silent: Quantity, free_on_air: Quantity
) -> list[Quantity]:
    """The probability of each of `OUTCOMES`."""
    busy_silent, busy_on_air = 1 - activity - free_silent, activity - free_on_air
    return [free_silent, free_on_air, at_least(busy_silent, 0), at_least(busy_on_air, 0)]


def outcomes_in_means(inputs: SlotInputs) -> Bools:
    """By [outcome, slot], those that count for `Payoff.means`."""
    return np.array(outcome_probabilities(*map(inputs, PROBABILITY_INPUTS))) > 0
