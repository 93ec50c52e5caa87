"""Formulas: arithmetic on arrays, written in Python's syntax, that cannot run code.

A formula is parsed, and each node becomes a step from the tables below. Nothing else ever runs.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief, unknown

MOST_CHARACTERS = 1000
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ELEMENTWISE = {
    **{name: (getattr(np, name), 1) for name in ("log", "log2", "log10", "exp", "sqrt")},
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "where": (np.where, 3),
}
_OVER_USERS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "prod": np.multiply}
_ADVICE = {
    ast.BitXor: "write a power with **",
    ast.BoolOp: "multiply comparisons for 'and', and take their maximum for 'or'",
    ast.IfExp: "use where(condition, x, y)",
    ast.Subscript: "pick a user with a list, as in sum([1, 0] * p)",
}


class _Step(NamedTuple):
    """A function of the last `arity` results, or with arity 0 of the names' values."""

    function: Callable[..., Any]
    arity: int


class Formula:
    """`text`, checked. `field` names it in errors.

    A value has the users on its first axis if it has one for each, so that any other broadcasts.
    `barred` gives the reason for each name that means something elsewhere, and is refused here.
    """

    def __init__(
        self,
        field: str,
        text: Any,
        users: int,
        per_user: Collection[str],
        others: Collection[str],
        barred: Mapping[str, str] | None = None,
    ) -> None:
        self._arguments = field, text, users, per_user, others, barred
        self.field, self.text, self._users, self._barred = field, text, users, barred or {}
        self._known = [*per_user, *others]
        self.names: set[str] = set()  # those that it uses
        self.pooled: set[str] = set()  # the users' own names that it takes over all users
        self.tells_users_apart = False  # by a list
        self._steps: list[_Step] = []
        try:
            waiting = [(self._parse(), False)]
            self.per_user, self.is_comparison = False, isinstance(waiting[0][0], ast.Compare)
            while waiting:  # with no recursion, which a long sum would exhaust
                node, summed = waiting.pop()
                function, operands = self._read(node)
                self._steps.append(_Step(function, len(operands)))
                own = isinstance(node, ast.List) or getattr(node, "id", None) in per_user
                self.per_user |= own and not summed
                if own and summed and isinstance(node, ast.Name):
                    self.pooled.add(node.id)
                summed |= isinstance(node, ast.Call) and ast.unparse(node.func) in _OVER_USERS
                waiting += [(operand, summed) for operand in operands]
        except ValueError as error:
            raise ValueError(f"{field} = {brief(text)}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, self._arguments

    def __call__(self, values: Mapping[str, Any], count: int, possible: Any = True) -> Floats:
        """By [user, outcome] if `per_user`, and else by [outcome].

        Each of `values` is a number, or an array in one of those two shapes. NaN or ∞ is an error
        in an outcome that is `possible`, and 0 in any other.
        """
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for function, arity in self._steps[::-1]:
                if arity:
                    results[-arity:] = [function(*results[-arity:])]
                else:
                    results.append(function(values))
        shape = (self._users, count) if self.per_user else (count,)
        result = _spread(results[0], shape)
        if (finite := np.isfinite(result)).all():
            return result
        if (undefined := ~finite & possible).any():
            raise self._undefined(values, result, np.argwhere(undefined)[0][-len(shape) :])
        return np.where(finite, result, 0.0)

    def _undefined(self, values: Mapping[str, Any], result: Floats, place: Any) -> ValueError:
        shown = (
            f"{name} = {(value[..., place[-1]] if value.ndim else value).round(12).tolist()}"
            for name, value in ((name, np.asarray(values[name])) for name in sorted(self.names))
        )
        return ValueError(
            f"{self.field} = {brief(self.text)} gives {result[tuple(place)]} in an outcome that "
            f"can happen: {', '.join(shown) or 'any'}. Guard it with where(condition, x, y)."
        )

    def _parse(self) -> ast.expr:
        if not isinstance(self.text, str) or len(self.text) > MOST_CHARACTERS:
            raise ValueError(f"give a formula as text of at most {MOST_CHARACTERS:,} characters")
        if stray := re.search(r"[#\\\0]", self.text):
            raise ValueError(f"{stray[0]!r} is not allowed in a formula")
        self._line = " ".join(self.text.split())
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(self._line, mode="eval").body
        except SyntaxError as error:
            place = self._line[max((error.offset or 1) - 1, 0) :][:12]
            raise ValueError(f"{error.msg}, at {place!r}" if place else error.msg) from None
        except (RecursionError, MemoryError):
            raise ValueError("it is nested too deeply") from None

    def _read(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        """A node's function and its operands."""
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if number > 1e308:
                    raise ValueError(f"{brief(self._source(node))} is too large a number")
                return partial(_constant, np.float64(number)), []
            case ast.Name(id=name):
                if name in self._barred:
                    raise ValueError(f"it may not use {name!r}, as {self._barred[name]}")
                if name not in self._known:
                    raise unknown("name", name, self._known)
                self.names.add(name)
                return lambda values: np.asarray(values[name]), []
            case ast.List(elts=entries):
                if len(entries) != self._users or any(map(_has_variables, entries)):
                    raise ValueError(
                        f"{self._source(node)} must hold one number for each of {self._users} users"
                    )
                self.tells_users_apart |= len(set(map(self._source, entries))) > 1
                return lambda *numbers: np.array(numbers)[:, None], entries
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.Compare(left, signs, rest) if _COMPARISONS.keys() >= set(map(type, signs)):
                return partial(_compare, [_COMPARISONS[type(x)] for x in signs]), [left, *rest]
            case ast.Call(ast.Name(id=name), operands, []):
                return self._function(name, len(operands)), operands
        advice = _ADVICE.get(type(getattr(node, "op", None))) or _ADVICE.get(type(node))
        refusal = f"{self._source(node)!r} is not allowed in a formula"
        raise ValueError(f"{refusal}; {advice}" if advice else refusal)

    def _function(self, name: str, count: int) -> Any:
        if name in _OVER_USERS:
            function, arity = partial(_over_users, _OVER_USERS[name], self._users), 1
        elif name in _ELEMENTWISE:
            function, arity = _ELEMENTWISE[name]
        else:
            raise unknown("function", name, [*_ELEMENTWISE, *_OVER_USERS])
        if count != arity:
            advice = f"; it runs over the users, and {name}imum compares two values"
            raise ValueError(f"{name} takes {arity} value(s){advice * (name in ('max', 'min'))}")
        return function

    def _source(self, node: ast.expr) -> str:
        return ast.get_source_segment(self._line, node) or ""


def _has_variables(entry: ast.expr) -> bool:
    return any(isinstance(node, ast.Name | ast.List) for node in ast.walk(entry))


def _constant(number: float, values: Any) -> float:
    return number


def _compare(signs: list[Any], *operands: Any) -> Any:
    holds = (sign(*pair) for sign, pair in zip(signs, pairwise(operands), strict=True))
    return reduce(np.logical_and, holds).astype(np.float64)


def _over_users(operation: Any, users: int, value: Any) -> Any:
    return operation.reduce(_spread(value, (users, value.shape[-1] if value.ndim else 1)))


def _spread(value: Any, shape: tuple[int, ...]) -> Floats:
    """`np.broadcast_to`, which takes as long as a formula's arithmetic even with nothing to do."""
    return np.asarray(value if value.shape == shape else np.broadcast_to(value, shape))
