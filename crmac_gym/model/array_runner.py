"""Runs any formula's program on many slots, in one kernel that is compiled once.

The kernel takes a block of slots at a time. Each instruction is a short loop over the block's
*lanes*, from one row of *registers* to another, so the loops vectorise and stay in the cache.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.formulas.comparisons import nudged_up
from crmac_gym.formulas.decimals import round_as_written
from crmac_gym.formulas.program import LARGEST_VALUE
from crmac_gym.formulas.unrolled import UnrolledProgram
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.support.arrays import Floats, Ints

_LANES = 128
_CODES = {
    "add": (_ADD := 0),
    "subtract": (_SUBTRACT := 1),
    "multiply": (_MULTIPLY := 2),
    "divide": (_DIVIDE := 3),
    "minimum": (_MINIMUM := 4),
    "maximum": (_MAXIMUM := 5),
    "less": (_LESS := 6),
    "less_equal": (_LESS_EQUAL := 7),
    "equal": (_EQUAL := 8),
    "not_equal": (_NOT_EQUAL := 9),
    "where": (_WHERE := 10),
    "negative": (_NEGATIVE := 11),
    "abs": (_ABS := 12),
    "floor": (_FLOOR := 13),
    "ceil": (_CEIL := 14),
    "sqrt": (_SQRT := 15),
    "as_written": (_AS_WRITTEN := 16),
    "nan_if_huge": (_NAN_IF_HUGE := 17),
    "log2": (_LOG2 := 18),
    "log": (_LOG := 19),
    "log10": (_LOG10 := 20),
    "log1p": (_LOG1P := 21),
    "exp": (_EXP := 22),
    "erfc": (_ERFC := 23),
    "power": (_POWER := 24),
}
_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}

helper(nudged_up)
helper(round_as_written)


class ArrayRunner:
    """One program, ready for the kernel."""

    def __init__(self, program: UnrolledProgram) -> None:
        self._inputs, self._constants = program.inputs, np.array(program.constants)[:, None]
        self._names = {name for name, _ in program.inputs}
        self._code, self._outputs, self._registers = _assemble(program)

    def __call__(self, value_of: Callable[[str], ArrayLike], results: Floats) -> bool:
        """Fill `results[output, slot]`, and say whether they are free of NaN.

        `value_of` gives each name's values, by [slot] or [user, slot].
        """
        values = {name: np.asarray(value_of(name)) for name in self._names}
        inputs = np.empty((len(self._inputs), results.shape[1]))
        for row, (name, user) in enumerate(self._inputs):
            inputs[row] = values[name][user] if values[name].ndim == 2 else values[name]
        registers = np.empty((self._registers, _LANES))
        registers[len(inputs) : len(inputs) + len(self._constants)] = self._constants
        return _run(self._code, self._outputs, inputs, registers, results)


def _assemble(program: UnrolledProgram) -> tuple[Ints, Ints, int]:
    """Rows of [code, target, x, y, z], the outputs' registers, and the number of registers.

    Inputs and constants keep the first registers. Any other is reused once its value is spent.
    """
    fixed = count = len(program.inputs) + len(program.constants)
    last_use = {x: i for i, (_, operands) in enumerate(program.instructions) for x in operands}
    last_use |= dict.fromkeys(program.outputs, len(program.instructions))
    register_of, spare, code = list(range(fixed)), list[int](), []
    for index, (operation, operands) in enumerate(program.instructions):
        if not spare:
            spare.append(count)
            count += 1
        register_of.append(spare.pop())  # never an operand's, as a loop in place is not vectorised
        spare += [register_of[x] for x in set(operands) if x >= fixed and last_use[x] == index]
        sources = [register_of[x] for x in operands]
        if operation in _MIRRORED:
            operation, sources = _MIRRORED[operation], sources[::-1]
        code.append([_CODES[operation], register_of[-1], *sources, 0, 0][:5])
    outputs = np.array([register_of[x] for x in program.outputs], dtype=np.int64)
    return np.array(code, dtype=np.int64).reshape(-1, 5), outputs, count


@kernel
def _run(code: Ints, outputs: Ints, inputs: Floats, registers: Floats, results: Floats) -> bool:
    undefined = 0
    for first in range(0, results.shape[1], _LANES):
        lanes = min(_LANES, results.shape[1] - first)
        for row in range(len(inputs)):
            source, target = inputs[row, first:], registers[row]
            for lane in range(lanes):
                target[lane] = source[lane]
        for row in range(len(code)):
            target, x = registers[code[row, 1]], registers[code[row, 2]]
            y, z = registers[code[row, 3]], registers[code[row, 4]]
            _operate(code[row, 0], lanes, target, x, y, z)
        for row in range(len(outputs)):
            source, target = registers[outputs[row]], results[row, first:]
            for lane in range(lanes):
                target[lane] = source[lane]
                undefined += math.isnan(source[lane])
    return undefined == 0


@helper
def _operate(code: int, lanes: int, out: Floats, x: Floats, y: Floats, z: Floats) -> None:
    """The counterpart of `crmac_gym.formulas.scalar_math`. A test holds the two together."""
    if code == _ADD:
        for i in range(lanes):
            out[i] = x[i] + y[i]
    elif code == _SUBTRACT:
        for i in range(lanes):
            out[i] = x[i] - y[i]
    elif code == _MULTIPLY:
        for i in range(lanes):
            out[i] = x[i] * y[i]
    elif code == _DIVIDE:
        for i in range(lanes):
            out[i] = x[i] / y[i]
    elif code == _MINIMUM:
        for i in range(lanes):
            first, second = x[i], y[i]
            out[i] = first if (first < second) | (first != first) else second
    elif code == _MAXIMUM:
        for i in range(lanes):
            first, second = x[i], y[i]
            out[i] = first if (first > second) | (first != first) else second
    elif code == _LESS:
        for i in range(lanes):
            out[i] = nudged_up(x[i]) < y[i]
    elif code == _LESS_EQUAL:
        for i in range(lanes):
            out[i] = x[i] <= nudged_up(y[i])
    elif code == _EQUAL:
        for i in range(lanes):
            out[i] = (x[i] <= nudged_up(y[i])) & (y[i] <= nudged_up(x[i]))
    elif code == _NOT_EQUAL:
        for i in range(lanes):
            out[i] = 1 - ((x[i] <= nudged_up(y[i])) & (y[i] <= nudged_up(x[i])))
    elif code == _WHERE:
        for i in range(lanes):
            first, second = y[i], z[i]
            out[i] = first if x[i] != 0 else second
    elif code == _AS_WRITTEN:
        for i in range(lanes):
            out[i] = round_as_written(x[i])
    elif code == _NAN_IF_HUGE:
        for i in range(lanes):
            first = x[i]
            out[i] = first if abs(first) <= LARGEST_VALUE else math.nan
    elif code == _FLOOR:
        for i in range(lanes):
            out[i] = np.floor(x[i])
    else:
        for i in range(lanes):
            out[i] = _one_at_a_time(code, x[i], y[i])


@helper
def _one_at_a_time(code: int, x: float, y: float) -> float:
    """The rarer operations, and the calls to the C library. They share a loop to compile faster."""
    if code == _LOG2:
        return math.log2(x)
    if code == _LOG:
        return math.log(x)
    if code == _LOG10:
        return math.log10(x)
    if code == _LOG1P:
        return math.log1p(x)
    if code == _EXP:
        return math.exp(x)
    if code == _ERFC:
        return math.erfc(x)
    if code == _POWER:
        return math.pow(x, y)
    if code == _SQRT:
        return math.sqrt(x)
    if code == _CEIL:
        return float(np.ceil(x))
    return abs(x) if code == _ABS else -x
