"""Splits a scenario's throughput into a rate for each user, where its formula allows that.

The rates always add up to the throughput. There are two ways in which a part of it has owners:

- `sum(x)` or `mean(x)` is each user's own term.
- A rate that the users earn jointly, from the received power `sum(p * h)` alone, is split in
  proportion to `p * h`. It must be 0 when nothing is received.

Such parts may be added, subtracted, divided by anything, and multiplied by a condition or by a
factor that reads no user.
"""

from itertools import product

import numpy as np

from crmac_gym import Scenario
from crmac_gym.formulas import Formula
from crmac_gym.formulas.program import (
    Program,
    ProgramBuilder,
    Step,
    conditions,
    names_read,
    run_on_arrays,
)
from crmac_gym.scenario.formula_fields import (
    PER_SLOT,
    constants_of,
    flags_of,
    formula_of,
    per_user_names,
)

_NEGLIGIBLE = 1e-9  # of a joint rate at its highest


def user_rates(scenario: Scenario) -> Formula | None:
    """A formula for each user's rate, or None if the throughput has no such split."""
    throughput = formula_of(scenario, "throughput_formula")
    program = _Splitter(scenario, throughput.program).split()
    return None if program is None else throughput.with_program(program)


class _Splitter:
    def __init__(self, scenario: Scenario, program: Program) -> None:
        self._scenario, self._program, self._builder = scenario, program, ProgramBuilder(program)
        self._is_condition = conditions(program, flags_of(scenario))
        per_user = per_user_names(scenario)
        self._reads_users = [not names.isdisjoint(per_user) for names in names_read(program)]
        self._is_joint_rate = _joint_rates(scenario, program)
        self._splits: list[int | None] = []  # for each step, the place of its value by user

    def split(self) -> Program | None:
        builder = self._builder
        if self._scenario.n_users == 1:
            alone = builder.apply("list", builder.number(1))
            return builder.program(builder.apply("multiply", len(self._program) - 1, alone))
        for place, step in enumerate(self._program):
            self._splits.append(None if step.per_user else self._split_step(place, step))
        return None if self._splits[-1] is None else builder.program(self._splits[-1])

    def _split_step(self, place: int, step: Step) -> int | None:
        builder, operands = self._builder, step.operands
        if step.operation == "sum":
            return operands[0]
        if self._is_joint_rate[place]:
            return builder.apply("multiply", place, self._share_of_received_power())
        if step == Step("number", number=0):
            return builder.apply("list", *[place] * self._scenario.n_users)
        match step.operation, [self._splits[operand] for operand in operands]:
            case "negative", [int(own)]:
                return builder.apply("negative", own)
            case "add" | "subtract", [int(first), int(second)]:
                return builder.apply(step.operation, first, second)
            case "where", [_, int(first), int(second)]:
                return builder.apply("where", operands[0], first, second)
            case "divide", [int(own), _]:
                return builder.apply("divide", own, operands[1])
            case "multiply", _:
                return self._split_product(*operands)
            case "minimum", _ if all(self._is_condition[operand] for operand in operands):
                return self._split_product(*operands)
            case "equal", [int(own), None] if self._counts_one_user(*operands):
                return builder.apply("multiply", own, place)
        return None

    def _split_product(self, first: int, second: int) -> int | None:
        """Any other factor that reads the users may be the rate itself, and so is not common."""
        for owned, common in ((first, second), (second, first)):
            own = self._splits[owned]
            if own is not None and (self._is_condition[common] or not self._reads_users[common]):
                return self._builder.apply("multiply", own, common)
        return None

    def _counts_one_user(self, count: int, target: int) -> bool:
        """`sum(condition) == 1`, as on a collision channel, belongs to that one user."""
        counted = self._program[count]
        return (
            counted.operation == "sum"
            and self._is_condition[counted.operands[0]]
            and self._program[target] == Step("number", number=1)
        )

    def _share_of_received_power(self) -> int:
        builder = self._builder
        received = builder.apply("multiply", builder.name("p", True), builder.name("h", True))
        total = builder.apply("sum", received)
        share = builder.apply("divide", received, total)
        return builder.apply("where", total, share, builder.number(0))


def _joint_rates(scenario: Scenario, program: Program) -> list[bool]:
    """For each step, whether it reads the users only by the received power, and is 0 without."""
    # A shared declared name counts as a user's, since `_sizes` does not try its values.
    common = {*PER_SLOT, *constants_of(scenario)}
    reads_users = [not names <= common for names in names_read(program)]
    factors: list[list[str] | None] = []  # the users' names that a step is a common multiple of
    by_power_alone: list[bool] = []
    for place, step in enumerate(program):
        inner = [factors[operand] for operand in step.operands]
        match step.operation, inner:
            case _ if not reads_users[place] and not step.per_user:
                factors.append([])
            case "name", _:
                factors.append([step.name])
            case "multiply", [list(first), list(second)]:
                factors.append(sorted(first + second))
            case "divide", [list(first), []]:
                factors.append(first)
            case _:
                factors.append(None)
        is_power = step.operation == "sum" and inner == [["h", "p"]]
        follows = not step.per_user and all(by_power_alone[operand] for operand in step.operands)
        by_power_alone.append(is_power or follows or not reads_users[place])
    silent, loud = (_sizes(scenario, program, power) for power in (0, scenario.powers_mw[-1]))
    return [
        reads_users[place] and by_power_alone[place] and silent[place] <= _NEGLIGIBLE * loud[place]
        for place in range(len(program))
    ]


def _sizes(scenario: Scenario, program: Program, power_mw: float) -> list[float]:
    """The largest size of each step's value, when all send at one power on the best channel."""
    tau, pu, busy = np.transpose(list(product(scenario.sensing_times_ms, (0, 1), (0, 1))))
    best_gain = max(levels.values[-1] for levels in scenario.per_user("h"))
    values = {
        **dict.fromkeys(names_read(program)[-1], 1.0),
        **constants_of(scenario),
        "p": power_mw * (1 - busy),
        "h": best_gain,
        "pu": pu,
        "busy": busy,
        "tau": tau,
        "w": 1 - tau / scenario.slot_ms,
    }
    results = run_on_arrays(program, values, scenario.n_users)
    return [float(np.abs(np.nan_to_num(result, posinf=0, neginf=0)).max()) for result in results]
