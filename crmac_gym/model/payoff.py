"""A scenario's formulas for the pay stage, as the programs that envs and solvers run.

They give the throughput and the cost, and what the slot leaves in the batteries and the queues. A
slot has four *outcomes*: the channel is found free or busy, with the PU silent or on air. A program
gives NaN where a formula has no usable value in an outcome that can happen.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import NoReturn, TypeAlias

import numpy as np

from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Quantity, Symbol, apply, at_least
from crmac_gym.formulas.unrolled import UnrolledProgram, unroll
from crmac_gym.model.slot import SlotArrays, SlotSymbols
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import EFFECT_FIELDS, REWARD_FIELDS
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.support.arrays import Array, Bools

OUTCOMES = tuple(product((0.0, 1.0), repeat=2))  # each is (busy, pu)
# What a mean over the outcomes takes in place of `pu` and `busy`: the probability that the PU is on
# air, and the two that `rules.free_probabilities` gives.
PROBABILITY_INPUTS = ("activity", "free_silent", "free_on_air")
# What `Payoff.by_outcome` takes in their place: whether each outcome can happen.
POSSIBLE_INPUTS = tuple(f"possible_{outcome}" for outcome in range(len(OUTCOMES)))

SlotQuantity: TypeAlias = Callable[[SlotSymbols], Symbol]  # one value for the slot


class Payoff:
    """A throughput or cost that the scenario does not set is the built-in rule's text.

    Attributes:
        changed_parts: For each part of the state that the formulas change, the name in
            `SlotValues` of what they leave there.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.changed_parts: dict[str, str] = {}
        if scenario.slot_harvest_formula is not None:
            self.changed_parts["battery"] = "left_quanta"
        if scenario.queue_size:
            self.changed_parts["queue"] = "backlog"

    def for_envs(self, expected: bool) -> UnrolledProgram:
        """Gives [throughput, cost], and then each user's value in each of `changed_parts`.

        All are for the outcome that the inputs `pu` and `busy` name, except that the first two are
        means over the outcomes if they are `expected`.
        """
        slot = SlotSymbols(self._scenario, ProgramBuilder())
        figures = self._means(slot) if expected else [self.figure(x)(slot) for x in REWARD_FIELDS]
        return self._unroll([*figures, *(slot[name] for name in self.changed_parts.values())])

    @cached_property
    def means(self) -> UnrolledProgram:
        """Gives the means of [throughput, cost] over the outcomes."""
        return self._unroll(self._means(SlotSymbols(self._scenario, ProgramBuilder())))

    def figure(self, field: str) -> SlotQuantity:
        """The throughput or the cost, by the field of its formula."""
        return lambda slot: slot.value_of(formula_of(self._scenario, field))

    def by_outcome(self, quantity: SlotQuantity) -> UnrolledProgram:
        """Gives a quantity in each outcome, which is 0 where that outcome cannot happen."""
        slot = SlotSymbols(self._scenario, ProgramBuilder())
        return self._unroll(self._in_each_outcome(quantity, [slot[x] for x in POSSIBLE_INPUTS]))

    def explain_nan(
        self, input_of: Callable[[str], Array], possible: Bools, fields: Sequence[str] = ()
    ) -> NoReturn:
        """Raise the error that shows where a program's NaN came from.

        `possible` says by [outcome, slot] which outcomes can happen. `fields` are the formulas to
        look at, which by default are all.
        """
        scenario = self._scenario
        fields = fields or (*scenario.own_rules(EFFECT_FIELDS), *REWARD_FIELDS)
        for field, ((busy, pu), can_happen) in product(
            fields, zip(OUTCOMES, possible, strict=True)
        ):
            slots = SlotArrays(scenario, input_of, len(can_happen), can_happen, busy=busy, pu=pu)
            slots.value_of(formula_of(scenario, field))
        raise AssertionError("A program gave NaN where its formulas have values.")

    def _means(self, slot: SlotSymbols) -> list[Symbol]:
        weights, means = outcome_probabilities(*(slot[name] for name in PROBABILITY_INPUTS)), []
        for field in REWARD_FIELDS:
            values = self._in_each_outcome(self.figure(field), weights)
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


def outcome_probabilities(
    activity: Quantity, free_silent: Quantity, free_on_air: Quantity
) -> list[Quantity]:
    """The probability of each of `OUTCOMES`."""
    busy_silent, busy_on_air = 1 - activity - free_silent, activity - free_on_air
    return [free_silent, free_on_air, at_least(busy_silent, 0), at_least(busy_on_air, 0)]


def outcomes_in_means(input_of: Callable[[str], Array]) -> Bools:
    """By [outcome, slot], those that count for `Payoff.means`."""
    return np.array(outcome_probabilities(*map(input_of, PROBABILITY_INPUTS))) > 0


def outcomes_in_envs(input_of: Callable[[str], Array], expected: bool) -> Bools:
    """By [outcome, slot], those that count for `Payoff.for_envs`."""
    met = np.array([(input_of("busy") == busy) & (input_of("pu") == pu) for busy, pu in OUTCOMES])
    return met | outcomes_in_means(input_of) if expected else met
