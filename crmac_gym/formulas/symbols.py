"""Symbols stand in for arrays, and record the arithmetic that is done to them as a program.

So a rule of the model is written once, in NumPy's terms. Called on arrays it gives numbers, and
called on symbols it gives the steps that join a user's formula in one program.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from crmac_gym.formulas.comparisons import COMPARISONS
from crmac_gym.formulas.program import ELEMENTWISE, Program, ProgramBuilder
from crmac_gym.support.arrays import Floats

_OPERATION_OF = {function: name for name, function in ELEMENTWISE.items()}
_OPERATION_OF |= {getattr(np, name): name for name in COMPARISONS}


class Symbol(NDArrayOperatorsMixin):
    """The value of one step of a program that is being built."""

    def __init__(self, builder: ProgramBuilder, place: int) -> None:
        self.builder, self.place = builder, place

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand) -> Symbol:
        return apply(self.builder, _OPERATION_OF[ufunc], *operands)


Operand: TypeAlias = Symbol | float
Quantity = TypeVar("Quantity", Floats, Symbol)


def apply(builder: ProgramBuilder, operation: str, *operands: Operand) -> Symbol:
    places = [_place_of(builder, operand) for operand in operands]
    return Symbol(builder, builder.apply(operation, *places))


def substitute(builder: ProgramBuilder, program: Program, values: Mapping[str, Operand]) -> Symbol:
    """Add a program's steps to `builder`, with `values` for its names. It gives the result."""
    places: list[int] = []
    for step in program:
        if step.operation == "name":
            places.append(_place_of(builder, values[step.name]))
        elif step.operation == "number":
            places.append(builder.number(step.number))
        else:
            places.append(builder.apply(step.operation, *(places[x] for x in step.operands)))
    return Symbol(builder, places[-1])


def as_written(values: Quantity) -> Quantity:
    """`round_as_written`, for arrays and symbols alike."""
    return _either_kind("as_written", values)


def at_least(values: Quantity, low: float) -> Quantity:
    return _either_kind("maximum", values, low)


def at_most(values: Quantity, high: float) -> Quantity:
    return _either_kind("minimum", values, high)


def _either_kind(operation: str, values: Quantity, *others: float) -> Quantity:
    if isinstance(values, Symbol):
        return apply(values.builder, operation, values, *others)
    return ELEMENTWISE[operation](values, *others)


def _place_of(builder: ProgramBuilder, operand: Operand) -> int:
    return operand.place if isinstance(operand, Symbol) else builder.number(operand)
