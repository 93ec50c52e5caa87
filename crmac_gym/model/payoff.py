"""A scenario's formulas for the pay stage, as the programs that envs and solvers run.

They give the throughput and the cost, and what the slot leaves in the state's carried parts. A
slot has four *outcomes*: the channel is found free or busy, with the PU silent or on air. A program
gives NaN where a formula has no usable value in an outcome that can happen.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import product
from operator import add, itemgetter
from typing import Any, NoReturn, TypeAlias

import numpy as np

from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Quantity, Symbol, apply, at_least
from crmac_gym.formulas.unrolled import UnrolledProgram, unroll
from crmac_gym.model.parts import Part, carried_parts, state_parts
from crmac_gym.model.rules import next_queue
from crmac_gym.model.slot import SlotArrays, SlotSymbols
from crmac_gym.model.slot_inputs import SlotInputs
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.support.arrays import Bools

OUTCOMES = tuple(product((0.0, 1.0), repeat=2))  # each is (busy, pu)
FIGURES = ("_throughput", "_cost")
# What a mean over the outcomes takes in place of `pu` and `busy`: the probability that the PU is on
# air, and the two that `rules.free_probabilities` gives.
PROBABILITY_INPUTS = ("_activity", "_free_silent", "_free_on_air")
# What `Payoff.by_outcome` takes in their place: whether each outcome can happen.
POSSIBLE_INPUTS = tuple(f"_possible_{outcome}" for outcome in range(len(OUTCOMES)))

SlotQuantity: TypeAlias = Callable[[SlotSymbols], Symbol]  # one value for the slot


def has_formulas(scenario: Scenario) -> bool:
    """Whether formulas supply the pay stage, in place of the built-in rules."""
    return bool(scenario.own_rules(PAYOFF_FIELDS) or carried_parts(scenario))


class Payoff:
    """A throughput or cost that the scenario does not set is the built-in rule's text.

    Attributes:
        changed_parts: The parts of the state that the formulas move: `carried_parts`, and then
            the batteries if they collect energy.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        collects = scenario.slot_harvest_formula is not None
        batteries = [part for part in state_parts(scenario) if part.name == "b" and collects]
        self.changed_parts = (*carried_parts(scenario), *batteries)

    def for_envs(self, expected: bool) -> UnrolledProgram:
        """Gives [throughput, cost], and then each entry of `changed_parts`, with any arrivals.

        All are for the outcome that the inputs `pu` and `busy` name, except that the first two are
        means over the outcomes if they are `expected`.
        """
        slot = self._symbols()
        figures = self._means(slot) if expected else [slot[name] for name in FIGURES]
        return self._unroll([*figures, *(_with_arrivals(x, slot) for x in self.changed_parts)])

    @cached_property
    def means(self) -> UnrolledProgram:
        """Gives the means of [throughput, cost] over the outcomes."""
        return self._unroll(self._means(self._symbols()))

    def by_outcome(self, quantity: SlotQuantity) -> UnrolledProgram:
        """Gives a quantity in each outcome, which is 0 where that outcome cannot happen."""
        slot = self._symbols()
        return self._unroll(self._in_each_outcome(quantity, [slot[x] for x in POSSIBLE_INPUTS]))

    def explain_nan(
        self, inputs: SlotInputs, possible: Bools, names: Sequence[str] = ()
    ) -> NoReturn:
        """Raise the error that shows where a program's NaN came from.

        `possible` says by [outcome, slot] which outcomes can happen. `names` are those of
        `SlotValues` to look at, which by default are all that `for_envs` gives.
        """
        names = names or (*(part.rule for part in self.changed_parts), *FIGURES)
        for name, ((busy, pu), can_happen) in product(names, zip(OUTCOMES, possible, strict=True)):
            SlotArrays(self._scenario, inputs, can_happen, busy=busy, pu=pu)[name]
        raise AssertionError("A program gave NaN where its formulas have values.")

    def _symbols(self) -> SlotSymbols:
        return SlotSymbols(self._scenario, ProgramBuilder())

    def _means(self, slot: SlotSymbols) -> list[Symbol]:
        weights, means = outcome_probabilities(*(slot[name] for name in PROBABILITY_INPUTS)), []
        for name in FIGURES:
            values = self._in_each_outcome(itemgetter(name), weights)
            means.append(reduce(add, (x * y for x, y in zip(values, weights, strict=True))))
        return means

    def _in_each_outcome(self, quantity: SlotQuantity, possible: list[Symbol]) -> list[Symbol]:
        builder, results = possible[0].builder, []
        for (busy, pu), can_happen in zip(OUTCOMES, possible, strict=True):
            value = quantity(SlotSymbols(self._scenario, builder, busy=busy, pu=pu))
            results.append(apply(builder, "where", can_happen, value, 0.0))
        return results

    def _unroll(self, results: list[Symbol]) -> UnrolledProgram:
        return unroll(results, self._scenario.n_users)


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


def outcomes_in_envs(inputs: SlotInputs, expected: bool) -> Bools:
    """By [outcome, slot], those that count for `Payoff.for_envs`."""
    met = np.array([(inputs("busy") == busy) & (inputs("pu") == pu) for busy, pu in OUTCOMES])
    return met | outcomes_in_means(inputs) if expected else met
