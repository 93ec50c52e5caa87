"""Throughput and cost by a scenario's formulas, as the programs that envs and solvers run.

A slot has four *outcomes*: the channel is found free or busy, with the PU silent or on air. A
program gives NaN where a formula has no usable value in an outcome that can happen.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import product
from operator import add
from typing import NoReturn

import numpy as np

from crmac_gym.formulas import Formula
from crmac_gym.formulas.program import ProgramBuilder
from crmac_gym.formulas.symbols import Quantity, Symbol, apply, at_least
from crmac_gym.formulas.unrolled import UnrolledProgram, unroll
from crmac_gym.model.slot import PER_USER_INPUTS, SlotValues
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import PAYOFF_FIELDS
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.support.arrays import Array, Bools

THROUGHPUT, COST = range(2)
OUTCOMES = tuple(product((0.0, 1.0), repeat=2))  # each is (busy, pu)
# What `Payoff.expected` takes in place of `pu` and `busy`: the probability that the PU is on air,
# and the two that `rules.free_probabilities` gives.
PROBABILITY_INPUTS = ("activity", "free_silent", "free_on_air")
# What `Payoff.by_outcome` takes in their place: whether each outcome can happen.
POSSIBLE_INPUTS = tuple(f"possible_{outcome}" for outcome in range(len(OUTCOMES)))


class Payoff:
    """Where a scenario sets only one of the two formulas, the other is the built-in rule's text."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._formulas = [formula_of(scenario, field) for field in PAYOFF_FIELDS]

    @cached_property
    def realised(self) -> UnrolledProgram:
        """Gives [throughput, cost] in the outcome that its inputs `pu` and `busy` name."""
        builder = ProgramBuilder()
        values = SlotValues(self._scenario, partial(_input, builder))
        return self._unroll([formula.on_symbols(builder, values) for formula in self._formulas])

    @cached_property
    def expected(self) -> UnrolledProgram:
        """Gives the means of [throughput, cost] over the outcomes."""
        builder, means = ProgramBuilder(), []
        weights = outcome_probabilities(*(_input(builder, name) for name in PROBABILITY_INPUTS))
        for formula in self._formulas:
            values = self._in_each_outcome(formula, weights)
            means.append(reduce(add, (x * y for x, y in zip(values, weights, strict=True))))
        return self._unroll(means)

    def by_outcome(self, figure: int) -> UnrolledProgram:
        """Gives one figure in each outcome, which is 0 where that outcome cannot happen."""
        builder = ProgramBuilder()
        possible = [_input(builder, name) for name in POSSIBLE_INPUTS]
        return self._unroll(self._in_each_outcome(self._formulas[figure], possible))

    def explain_nan(
        self,
        input_of: Callable[[str], Array],
        possible: Bools,
        figures: tuple[int, ...] = (THROUGHPUT, COST),
    ) -> NoReturn:
        """Raise the error that shows where a program's NaN came from.

        `possible` says by [outcome, slot] which outcomes can happen.
        """
        for figure, ((busy, pu), can_happen) in product(
            figures, zip(OUTCOMES, possible, strict=True)
        ):
            values = SlotValues(self._scenario, input_of, busy=busy, pu=pu)
            self._formulas[figure](values, len(can_happen), can_happen, as_in_envs=True)
        raise AssertionError("A program gave NaN where its formulas have values.")

    def _in_each_outcome(self, formula: Formula, possible: list[Symbol]) -> list[Symbol]:
        builder, results = possible[0].builder, []
        for (busy, pu), can_happen in zip(OUTCOMES, possible, strict=True):
            values = SlotValues(self._scenario, partial(_input, builder), busy=busy, pu=pu)
            results.append(
                apply(builder, "where", can_happen, formula.on_symbols(builder, values), 0.0)
            )
        return results

    def _unroll(self, results: list[Symbol]) -> UnrolledProgram:
        return unroll(results, self._scenario.n_users)


def outcome_probabilities(
    activity: Quantity, free_silent: Quantity, free_on_air: Quantity
) -> list[Quantity]:
    """The probability of each of `OUTCOMES`."""
    busy_silent, busy_on_air = 1 - activity - free_silent, activity - free_on_air
    return [free_silent, free_on_air, at_least(busy_silent, 0), at_least(busy_on_air, 0)]


def possible_outcomes(input_of: Callable[[str], Array], expected: bool) -> Bools:
    """By [outcome, slot], those that count for `Payoff.expected`, or else `Payoff.realised`."""
    if expected:
        return np.array(outcome_probabilities(*map(input_of, PROBABILITY_INPUTS))) > 0
    return np.array([(input_of("busy") == busy) & (input_of("pu") == pu) for busy, pu in OUTCOMES])


def _input(builder: ProgramBuilder, name: str) -> Symbol:
    return Symbol(builder, builder.name(name, per_user=name in PER_USER_INPUTS))
