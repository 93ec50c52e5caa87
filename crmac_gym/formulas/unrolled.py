"""Programs with the users written out, so that each step is one number for each slot.

This is the form that the envs and the solver run: `ListRunner` in Python for one slot, and
`crmac_gym.model.array_runner` in a kernel for many. Neither compiles anything for a new formula.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

from crmac_gym.formulas.program import REDUCTIONS, Program, ProgramBuilder, Step
from crmac_gym.formulas.scalar_math import ON_FLOATS
from crmac_gym.formulas.symbols import Symbol

# The model's own quantities come from these steps. They are finite, or a NaN is reported apart.
_OF_THE_MODEL = ("name", "as_written")


class Input(NamedTuple):
    name: str
    user: int  # 0 for a name that has one value for the slot


class Instruction(NamedTuple):
    operation: str  # a key of `ON_FLOATS`
    operands: tuple[int, ...]


class UnrolledProgram(NamedTuple):
    """Values are numbered through the inputs, then the constants, then the instructions."""

    inputs: tuple[Input, ...]
    constants: tuple[float, ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]


def unroll(results: Sequence[Symbol], users: int) -> UnrolledProgram:
    """A program with an output for each of `results`, or one for each user of a per-user one."""
    builder = _FoldingBuilder()
    places: list[list[int]] = []  # for each step, those of its one value or its users' values
    for step in results[0].builder.steps:
        operands = [places[operand] for operand in step.operands]
        each = range(users if step.per_user else 1)
        if step.operation == "number":
            places.append([builder.number(step.number)])
        elif step.operation == "name":
            places.append([builder.input(step.name, user) for user in each])
        elif step.operation == "list":
            places.append([entry for (entry,) in operands])
        elif step.operation in REDUCTIONS:
            places.append([reduce(partial(builder.apply, REDUCTIONS[step.operation]), operands[0])])
        else:
            by_user = ([own[user % len(own)] for own in operands] for user in each)
            places.append([builder.apply(step.operation, *own) for own in by_user])
    outputs = [place for result in results for place in places[result.place]]
    return _in_sections(builder.program(builder.apply("list", *outputs)))


class _FoldingBuilder(ProgramBuilder):
    """Leaves out what is known beforehand, wherever that changes no bit of the result."""

    def input(self, name: str, user: int) -> int:
        return self._add(Step("name", name=name, number=user))

    def apply(self, operation: str, *operands: int) -> int:
        steps = [self.steps[operand] for operand in operands]
        numbers = [step.number if step.operation == "number" else None for step in steps]
        if operation in ON_FLOATS and None not in numbers:
            return self.number(ON_FLOATS[operation](*numbers))
        match operation, numbers:
            case "multiply" | "divide", [_, 1]:
                return operands[0]
            case "multiply", [1, _]:
                return operands[1]
            case "multiply", [0, _] if steps[1].operation in _OF_THE_MODEL:
                return operands[0]
            case "multiply", [_, 0] if steps[0].operation in _OF_THE_MODEL:
                return operands[1]
            case "where", _ if operands[1] == operands[2]:
                return operands[1]
            case "where", [float(condition), _, _]:
                return operands[1] if condition else operands[2]
        return super().apply(operation, *operands)


def _in_sections(program: Program) -> UnrolledProgram:
    *steps, outputs = program
    inputs = [place for place, step in enumerate(steps) if step.operation == "name"]
    constants = [place for place, step in enumerate(steps) if step.operation == "number"]
    computed = [place for place, step in enumerate(steps) if step.operands]
    number_of = {place: number for number, place in enumerate(inputs + constants + computed)}

    def numbers(step: Step) -> tuple[int, ...]:
        return tuple(number_of[operand] for operand in step.operands)

    return UnrolledProgram(
        inputs=tuple(Input(steps[place].name, int(steps[place].number)) for place in inputs),
        constants=tuple(steps[place].number for place in constants),
        instructions=tuple(Instruction(steps[x].operation, numbers(steps[x])) for x in computed),
        outputs=numbers(outputs),
    )


class ListRunner:
    """Runs a program for one slot, on a list of floats in which each name begins at its `start`."""

    def __init__(self, program: UnrolledProgram, starts: Mapping[str, int]) -> None:
        self._inputs = _picker([starts[name] + user for name, user in program.inputs])
        self._outputs = _picker(program.outputs)
        self._rest = [*program.constants, *[0.0] * len(program.instructions)]
        first = len(program.inputs) + len(program.constants)
        self._instructions: list[tuple[Any, ...]] = [
            (place, ON_FLOATS[operation], *(*operands, None, None)[:3])
            for place, (operation, operands) in enumerate(program.instructions, first)
        ]

    def __call__(self, given: Sequence[float]) -> Sequence[float]:
        values = [*self._inputs(given), *self._rest]
        for place, function, x, y, z in self._instructions:
            if y is None:
                values[place] = function(values[x])
            elif z is None:
                values[place] = function(values[x], values[y])
            else:
                values[place] = function(values[x], values[y], values[z])
        return self._outputs(values)


def _picker(places: Sequence[int]) -> Callable[[Sequence[float]], Sequence[float]]:
    """Like `itemgetter`, but it gives a sequence for one place or none as well."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
