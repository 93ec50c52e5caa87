"""A formula: arithmetic that a user writes in Python's syntax, and that cannot run code."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.formulas.comparisons import COMPARISONS
from crmac_gym.formulas.parser import Vocabulary, parse
from crmac_gym.formulas.program import (
    ELEMENTWISE,
    LARGEST_VALUE,
    REDUCTIONS,
    Program,
    ProgramBuilder,
    conditions,
    names_read,
    run_on_arrays,
)
from crmac_gym.formulas.scalar_math import AS_IN_ENVS
from crmac_gym.formulas.symbols import Operand, Symbol, apply, at_least, at_most, substitute
from crmac_gym.support.arrays import Bools, Floats
from crmac_gym.support.inputs import brief

_PROBABILITY_SLACK = 1e-12  # how far outside [0, 1] rounding may leave a probability


class Formula:
    """A formula's text, checked and turned into a `program`.

    Args:
        field: What errors call the formula.
        text: The formula as the user wrote it.
        users: The number of users.
        per_user: The names that have a value for each user.
        others: The names that have one value for the slot.
        barred: The reason for each name that means something elsewhere and is not allowed here.
        flags: The names whose value is always 0 or 1.
        constants: The names that stand for a number, or for one number for each user. The program
            has their values in their place.
        is_probability: Whether its value must lie from 0 to 1.
    """

    is_probability = False  # an older pickle has no value of its own

    def __init__(
        self,
        field: str,
        text: str,
        users: int,
        per_user: Collection[str],
        others: Collection[str],
        barred: Mapping[str, str] | None = None,
        flags: Collection[str] = (),
        constants: Mapping[str, float | tuple[float, ...]] | None = None,
        is_probability: bool = False,
    ) -> None:
        self.field, self.text, self.users, self._flags = field, text, users, flags
        self.is_probability = is_probability
        vocabulary = Vocabulary(users, per_user, others, flags, barred or {}, constants or {})
        try:
            self.program = parse(text, vocabulary)
        except ValueError as error:
            raise ValueError(f"{field} = {brief(text)}: {error}") from None

    def with_program(self, program: Program) -> Formula:
        """A formula derived from this one, whose errors still quote what the user wrote."""
        derived = copy.copy(self)
        derived.program = program
        return derived

    @property
    def per_user(self) -> bool:
        """Whether it gives a value for each user, rather than one for the slot."""
        return self.program[-1].per_user

    @property
    def names(self) -> set[str]:
        """The names that it reads."""
        return {step.name for step in self.program if step.operation == "name"}

    @property
    def reduced_names(self) -> set[str]:
        """The per-user names that it reduces over the users, as with `sum`."""
        read = zip(self.program, names_read(self.program), strict=True)
        reduced = [names for step, names in read if step.operation in REDUCTIONS]
        return {step.name for step in self.program if step.per_user} & set().union(*reduced)

    @property
    def tells_users_apart(self) -> bool:
        """Whether it has a list whose entries differ."""
        return any(x.operation == "list" and len(set(x.operands)) > 1 for x in self.program)

    @property
    def is_condition(self) -> bool:
        """Whether it always gives 0 or 1."""
        return conditions(self.program, self._flags)[-1]

    def __call__(
        self,
        values: Mapping[str, ArrayLike],
        count: int,
        possible: Bools | bool = True,
        as_in_envs: bool = False,
    ) -> Floats:
        """Its value in `count` outcomes, by [user, outcome] if `per_user` and else by [outcome].

        Each of `values` is a number, or an array in one of those two shapes. A result that is NaN
        or beyond `LARGEST_VALUE` is an error in an outcome that is `possible`, and 0 in any other.
        A probability is clipped to [0, 1], and is an error if that moves it by more than rounding.
        `as_in_envs` gives the very bits that an env gets, at some cost in speed.
        """
        shape = (self.users, count) if self.per_user else (count,)
        functions = AS_IN_ENVS if as_in_envs else ELEMENTWISE
        steps = run_on_arrays(self.program, values, self.users, functions)
        result = np.broadcast_to(steps[-1], shape)
        if self.is_probability:
            value = result.clip(0, 1)
            usable = COMPARISONS["less_equal"](np.abs(result - value), _PROBABILITY_SLACK)
        else:
            value, usable = result, np.abs(result) <= LARGEST_VALUE
        if usable.all():
            return value
        if (wrong := ~usable & possible).any():
            place = tuple(np.argwhere(wrong)[0][-len(shape) :])
            arrays = {name: np.asarray(values[name]) for name in self.names}
            outcome = {name: x[..., place[-1]] if x.ndim else x for name, x in arrays.items()}
            raise self._error_at(outcome, float(result[place]))
        return np.where(np.abs(value) <= LARGEST_VALUE, value, 0.0)

    def on_symbols(self, builder: ProgramBuilder, values: Mapping[str, Operand]) -> Symbol:
        """Its value as steps of a larger program. Where calling it would raise, that is NaN."""
        result = substitute(builder, self.program, values)
        if not self.is_probability:
            return apply(builder, "nan_if_huge", result)
        value = at_most(at_least(result, 0), 1)
        usable = apply(builder, "less_equal", abs(result - value), _PROBABILITY_SLACK)
        return apply(builder, "where", usable, value, math.nan)

    def _error_at(self, outcome: Mapping[str, ArrayLike], result: float) -> ValueError:
        """The error for an unusable `result`, given each name's value in that one outcome."""
        rounded = {name: np.asarray(outcome[name], float).round(12) for name in sorted(self.names)}
        shown = [f"{name} = {value.tolist()}" for name, value in rounded.items()]
        fix = "Guard it with where(condition, x, y)."
        if np.isfinite(result) and self.is_probability:
            fix = "A probability must lie from 0 to 1; cap it with minimum or maximum."
        elif np.isfinite(result):
            fix = f"Sums of it would overflow; keep it within ±{LARGEST_VALUE:g}."
        return ValueError(
            f"{self.field} = {brief(self.text)} gives {result} in an outcome that can happen: "
            f"{', '.join(shown) or 'any'}. {fix}"
        )
