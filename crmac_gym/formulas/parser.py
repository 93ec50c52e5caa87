"""Turns the text of a formula into a program, and rejects all that is not plain arithmetic.

Python's parser gives the syntax tree. Each node that is understood becomes steps of the program,
and nothing of the text is ever run.
"""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

from crmac_gym.formulas import advice
from crmac_gym.formulas.program import Program, ProgramBuilder, Step, conditions, names_read
from crmac_gym.support.inputs import brief

MOST_CHARACTERS = 1000
LONGEST_NAME = 64
_AS_TYPED = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("×·\N{DOT OPERATOR}\N{ASTERISK OPERATOR}", "*")
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "π": "pi"}
)
_ARITHMETIC: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
}
_COMPARISONS: dict[type[ast.AST], str] = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
# How many values each function takes.
_FUNCTIONS = {
    "log": (1, 2),
    **dict.fromkeys(("log2", "log10", "log1p", "exp", "sqrt", "erfc"), (1,)),
    **dict.fromkeys(("abs", "floor", "ceil"), (1,)),
    **dict.fromkeys(("power", "minimum", "maximum"), (2,)),
    "where": (3,),
    **dict.fromkeys(("sum", "mean", "max", "min", "prod"), (1,)),
}
_SYNONYMS = {"pow": "power", "absolute": "abs", "fabs": "abs"}
_LIBRARIES = ("np", "numpy", "math", "special", "scipy.special")
_RESERVED = {
    **dict.fromkeys(keyword.kwlist, "a keyword of Python"),
    **dict.fromkeys((*_FUNCTIONS, *_SYNONYMS), "a function of formulas"),
    **{x.partition(".")[0]: "a library that formulas may name" for x in _LIBRARIES},
    "pi": "a built-in name of formulas",
}


class Vocabulary(NamedTuple):
    """The names that one formula may use."""

    users: int
    per_user: Collection[str]
    per_slot: Collection[str]
    flags: Collection[str]  # those that are always 0 or 1
    barred: Mapping[str, str]  # why each name that means something elsewhere is not allowed here
    constants: Mapping[str, float | tuple[float, ...]]  # each is read as its number or its list

    @property
    def names(self) -> list[str]:
        return [*self.per_user, *self.per_slot, *self.constants]


class _Reading(NamedTuple):
    """What a node means: `build` takes the places of its operands' steps, and gives its own."""

    build: Callable[..., int]
    operands: list[ast.expr]


def parse(text: object, vocabulary: Vocabulary) -> Program:
    """Raises `ValueError`, naming the word at fault and what to write in its place."""
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise ValueError(f"give a formula as text of at most {MOST_CHARACTERS:,} characters")
    if stray := re.search(r"[#\\\0]", text):
        raise ValueError(f"{stray[0]!r} is not allowed in a formula")
    return _Parser(" ".join(text.translate(_AS_TYPED).split()), vocabulary).program()


def check_name(name: object) -> str:
    """A new name, if formulas would read it as itself."""
    if not isinstance(name, str) or not name.isidentifier() or len(name) > LONGEST_NAME:
        raise ValueError(
            f"{brief(name)} cannot be a name; use up to {LONGEST_NAME} letters, digits and "
            "underscores, and start with a letter"
        )
    if name.startswith("_"):
        raise ValueError(f"{name!r} starts with an underscore; start it with a letter")
    if (read := unicodedata.normalize("NFKC", name.translate(_AS_TYPED))) != name:
        raise ValueError(f"a formula would read {name!r} as {read!r}; use plain letters")
    if name in _RESERVED:
        raise ValueError(f"{name!r} is {_RESERVED[name]}; choose another name")
    return name


class _Parser:
    def __init__(self, line: str, vocabulary: Vocabulary) -> None:
        self._line, self._vocabulary, self._builder = line, vocabulary, ProgramBuilder()

    def program(self) -> Program:
        """It uses no recursion, which a long sum would exhaust."""
        root = self._syntax_tree()
        waiting, readings = [root], []
        while waiting:
            node = waiting.pop()
            reading = self._read(node)
            readings.append((node, reading))
            waiting += reading.operands
        places: dict[ast.expr, int] = {}
        for node, (build, operands) in reversed(readings):
            places[node] = build(*(places[operand] for operand in operands))
        return self._builder.program(places[root])

    def _syntax_tree(self) -> ast.expr:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(self._line, mode="eval").body
        except SyntaxError as error:
            message = error.msg
            if place := self._line[max((error.offset or 1) - 1, 0) :][:12]:
                message += f", at {place!r}"
            if fix := advice.for_unparsed(self._line):
                message += f"; {fix}"
            raise ValueError(message) from None
        except (RecursionError, MemoryError):
            raise ValueError("it is nested too deeply") from None

    def _read(self, node: ast.expr) -> _Reading:
        builder = self._builder
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if number > 1e308:
                    raise ValueError(f"{brief(self._source(node))} is too large a number")
                return _Reading(partial(builder.number, number), [])
            case ast.Name(id=name):
                return _Reading(partial(self._name, name), [])
            case ast.Attribute(library, "pi" | "e" as name) if self._is_library(library):
                return _Reading(partial(builder.number, math.pi if name == "pi" else math.e), [])
            case ast.List(entries):
                return _Reading(partial(self._list, node), entries)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return _Reading(partial(self._apply, _ARITHMETIC[type(operator)]), [left, right])
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                return _Reading(partial(self._logic, node, [left, right]), [left, right])
            case ast.BoolOp(_, operands):
                return _Reading(partial(self._logic, node, operands), operands)
            case ast.UnaryOp(operator, operand):
                return _Reading(partial(self._unary, operator, operand), [operand])
            case ast.Compare(left, signs, rest) if all(type(x) in _COMPARISONS for x in signs):
                self._require_brackets(node, [left, *rest])
                return _Reading(partial(self._compare, signs), [left, *rest])
            case ast.Call():
                return self._read_call(node)
        fix = advice.FOR_SYNTAX.get(type(getattr(node, "op", node)))
        raise self._not_allowed(node, fix or "use numbers, names, arithmetic and functions")

    def _read_call(self, call: ast.Call) -> _Reading:
        match call.func:
            case ast.Name(id=name):
                if name in self._vocabulary.names:
                    fix = f"write * for a product, or {advice.PICK_A_USER}"
                    raise self._not_allowed(call, fix)
            case ast.Attribute(library, name) if self._is_library(library):
                if name == "array" and len(call.args) == 1 and not call.keywords:
                    return _Reading(lambda place: place, call.args)
            case ast.Attribute():
                raise self._not_allowed(call, advice.FOR_SYNTAX[ast.Attribute])
            case _:
                raise self._not_allowed(call, "write * for a product")
        name = _SYNONYMS.get(name, name)
        if name not in _FUNCTIONS:
            raise advice.unknown_function(name, _FUNCTIONS)
        if call.keywords:
            raise self._not_allowed(call, "give values by position, and no axis")
        if len(call.args) not in _FUNCTIONS[name]:
            raise _wrong_count(name, len(call.args))
        return _Reading(partial(self._apply, name), call.args)

    def _name(self, name: str) -> int:
        vocabulary = self._vocabulary
        known = vocabulary.names
        if name in vocabulary.barred:
            raise ValueError(f"it may not use {name!r}, as {vocabulary.barred[name]}")
        if name == "pi":
            return self._builder.number(math.pi)
        if name not in known:
            raise advice.unknown_name(name, [*known, "pi"])
        if isinstance(constant := vocabulary.constants.get(name), tuple):
            return self._builder.apply("list", *map(self._builder.number, constant))
        if constant is not None:
            return self._builder.number(constant)
        return self._builder.name(name, per_user=name in vocabulary.per_user)

    def _list(self, node: ast.expr, *entries: int) -> int:
        steps, users = self._builder.steps, self._vocabulary.users
        names = names_read(steps)
        if len(entries) != users or any(names[x] or steps[x].per_user for x in entries):
            raise ValueError(f"{self._source(node)} must hold one number for each of {users} users")
        return self._builder.apply("list", *entries)

    def _apply(self, function: str, *operands: int) -> int:
        builder = self._builder
        match function, [builder.steps[operand] for operand in operands]:
            case "mean", [Step(per_user=True)]:
                total = builder.apply("sum", *operands)
                return builder.apply("divide", total, builder.number(self._vocabulary.users))
            case "mean", _:
                return operands[0]
            case "log", [_, Step("number", number=2 | 10 as base)]:
                return builder.apply(f"log{base:.0f}", operands[0])
            case "log", [_, _]:
                return builder.apply("divide", *(builder.apply("log", x) for x in operands))
            case "power", [_, Step("number", number=2)]:
                return builder.apply("multiply", operands[0], operands[0])
        return builder.apply(function, *operands)

    def _unary(self, operator: ast.unaryop, node: ast.expr, operand: int) -> int:
        match operator:
            case ast.UAdd():
                return operand
            case ast.USub():
                return self._builder.apply("negative", operand)
            case ast.Invert():
                self._require_condition(node, operand)
        return self._builder.apply("equal", operand, self._builder.number(0))

    def _compare(self, signs: list[ast.cmpop], *operands: int) -> int:
        links = [
            self._builder.apply(_COMPARISONS[type(sign)], *pair)
            for sign, pair in zip(signs, pairwise(operands), strict=True)
        ]
        return reduce(partial(self._builder.apply, "minimum"), links)

    def _logic(self, node: ast.BinOp | ast.BoolOp, nodes: list[ast.expr], *operands: int) -> int:
        """On anything but 0 and 1, Python, NumPy and MATLAB each give another answer."""
        for operand_node, operand in zip(nodes, operands, strict=True):
            self._require_condition(operand_node, operand)
        join = "minimum" if isinstance(node.op, ast.And | ast.BitAnd) else "maximum"
        return reduce(partial(self._builder.apply, join), operands)

    def _require_condition(self, node: ast.expr, place: int) -> None:
        if not conditions(self._builder.steps, self._vocabulary.flags)[place]:
            source = self._source(node)
            raise ValueError(
                f"and, or, &, | and ~ take conditions, and {source!r} may be other than 0 or 1; "
                f"compare it, as in ({source} > 0), or bracket the conditions and multiply by them"
            )

    def _require_brackets(self, comparison: ast.expr, operands: list[ast.expr]) -> None:
        """Python reads `x > 0 & y == 0` as `x > (0 & y) == 0`, which nobody means."""
        line = self._line.encode()  # a node's offsets count bytes
        for operand in operands:
            if isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr):
                before, after = line[: operand.col_offset], line[operand.end_col_offset :]
                if not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                    raise ValueError(
                        f"in {self._source(comparison)!r}, & and | bind tighter than a comparison; "
                        "put brackets around each comparison, as in (x > 0) & (y == 0)"
                    )

    def _is_library(self, node: ast.expr) -> bool:
        return self._source(node) in _LIBRARIES

    def _not_allowed(self, node: ast.expr, fix: str) -> ValueError:
        return ValueError(f"{self._source(node)!r} is not allowed in a formula; {fix}")

    def _source(self, node: ast.expr) -> str:
        return ast.get_source_segment(self._line, node) or ""


def _wrong_count(function: str, given: int) -> ValueError:
    counts = " or ".join(map(str, _FUNCTIONS[function]))
    message = f"{function} takes {counts} value(s), and was given {given}"
    if function in ("max", "min"):
        message += f"; it runs over the users, and {function}imum compares two values"
    elif function in ("maximum", "minimum"):
        message += f"; it compares two values, and {function[:3]} runs over the users"
    elif function in ("sum", "mean", "prod"):
        message += "; it runs over the users, and needs no axis"
    return ValueError(message)
