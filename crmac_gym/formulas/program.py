"""A checked formula as a flat program: a list of steps, each an operation on earlier steps.

Everything that works a formula out, or asks what it means, reads this form and never the text.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from crmac_gym.formulas.comparisons import COMPARISONS
from crmac_gym.formulas.decimals import round_as_written
from crmac_gym.support.arrays import Floats

# Beyond this, a sum over slots or a variance could overflow long after a formula was worked out.
LARGEST_VALUE = 1e100
# Each reduction runs over the users in order, and joins their values by this operation.
REDUCTIONS = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}
_NAMED_AS_IN_NUMPY = (
    *("add", "subtract", "multiply", "divide", "power", "negative", "minimum", "maximum", "where"),
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil"),
)
ELEMENTWISE: dict[str, Callable[..., Floats]] = {
    **{name: getattr(np, name) for name in _NAMED_AS_IN_NUMPY},
    **COMPARISONS,
    "erfc": erfc,
    # These two are not open to users. They join a formula to the model.
    "as_written": round_as_written,
    "nan_if_huge": lambda values: np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan),
}


class Step(NamedTuple):
    """One value of a formula.

    `operation` is `"number"`, `"name"`, `"list"`, or a key of `ELEMENTWISE` or `REDUCTIONS`.
    """

    operation: str
    operands: tuple[int, ...] = ()  # the places of earlier steps
    per_user: bool = False  # whether it has a value for each user, or one for the slot
    number: float = 0.0  # a number's value, or the user of a name that has been unrolled
    name: str = ""


Program: TypeAlias = tuple[Step, ...]  # its last step is its result


class ProgramBuilder:
    """Adds steps to a program. Each method returns its step's place, and adds no step twice."""

    def __init__(self, steps: Iterable[Step] = ()) -> None:
        self.steps = list(steps)
        self._places = {_identity(step): place for place, step in enumerate(self.steps)}

    def number(self, number: float) -> int:
        return self._add(Step("number", number=float(number)))

    def name(self, name: str, per_user: bool) -> int:
        return self._add(Step("name", per_user=per_user, name=name))

    def apply(self, operation: str, *operands: int) -> int:
        per_user = any(self.steps[operand].per_user for operand in operands)
        if operation not in REDUCTIONS:
            return self._add(Step(operation, operands, per_user or operation == "list"))
        # As in NumPy, reducing what is already one value leaves it alone.
        return self._add(Step(operation, operands)) if per_user else operands[0]

    def program(self, result: int) -> Program:
        """Just the steps that `result` needs."""
        needed = {result}
        for place in range(result, -1, -1):
            if place in needed:
                needed.update(self.steps[place].operands)
        new_places = {old: new for new, old in enumerate(sorted(needed))}
        kept = [self.steps[old] for old in new_places]
        return tuple(
            step._replace(operands=tuple(new_places[old] for old in step.operands)) for step in kept
        )

    def _add(self, step: Step) -> int:
        place = self._places.setdefault(_identity(step), len(self.steps))
        if place == len(self.steps):
            self.steps.append(step)
        return place


def _identity(step: Step) -> tuple[Step, float]:
    return step, math.copysign(1, step.number)  # 0.0 equals -0.0, and 1 / x tells them apart


def names_read(steps: Sequence[Step]) -> list[frozenset[str]]:
    """For each step, the names that its value depends on."""
    read: list[frozenset[str]] = []
    for step in steps:
        own = frozenset([step.name] if step.operation == "name" else [])
        read.append(own.union(*(read[operand] for operand in step.operands)))
    return read


def conditions(steps: Sequence[Step], flags: Iterable[str]) -> list[bool]:
    """For each step, whether its value is always 0 or 1, as that of the names in `flags` is."""
    found: list[bool] = []
    for step in steps:
        operands = [found[operand] for operand in step.operands]
        match step.operation:
            case "number":
                found.append(step.number in (0, 1))
            case "name":
                found.append(step.name in flags)
            case "subtract":
                found.append(steps[step.operands[0]] == Step("number", number=1) and operands[1])
            case "where":
                found.append(all(operands[1:]))
            case "list" | "multiply" | "minimum" | "maximum" | "prod" | "max" | "min":
                found.append(all(operands))
            case operation:
                found.append(operation in COMPARISONS)
    return found


def run_on_arrays(
    program: Program,
    values: Mapping[str, ArrayLike],
    users: int,
    functions: Mapping[str, Callable[..., Floats]] = ELEMENTWISE,
) -> list[Floats]:
    """The value of every step, by NumPy. Each of `values` broadcasts to [user, outcome]."""
    results: list[Floats] = []
    with np.errstate(all="ignore"):
        for step in program:
            operands = [results[operand] for operand in step.operands]
            result: ArrayLike
            if step.operation == "number":
                result = step.number
            elif step.operation == "name":
                result = values[step.name]
            elif step.operation == "list":
                result = np.array(operands)[:, None]
            elif step.operation in REDUCTIONS:
                outcomes = operands[0].shape[-1] if operands[0].ndim else 1
                by_user = np.broadcast_to(operands[0], (users, outcomes))
                result = reduce(ELEMENTWISE[REDUCTIONS[step.operation]], by_user)
            else:
                result = functions[step.operation](*operands)
            results.append(np.asarray(result, dtype=np.float64))
    return results
