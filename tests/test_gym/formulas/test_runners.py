"""One env, a batch and NumPy work a formula out alike, and the first two to the last bit."""

from itertools import product

import numpy as np
import pytest

from crmac_gym.formulas import Formula
from crmac_gym.formulas.comparisons import COMPARISONS
from crmac_gym.formulas.program import ELEMENTWISE, ProgramBuilder
from crmac_gym.formulas.symbols import Symbol, apply
from crmac_gym.formulas.unrolled import ListRunner, unroll
from crmac_gym.model.array_runner import ArrayRunner
from crmac_gym.scenario.quanta import nearest_whole

RNG = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, 3.0, 1e3, -1e3, 1e200, np.inf, -np.inf, np.nan]
ARITY = {"where": 3, "as_written": 1, "nan_if_huge": 1} | dict.fromkeys(COMPARISONS, 2)


def by_both_runners(program, values):
    """Each runner's outputs, for `values` by name and then by [slot] or [user, slot]."""
    rows = np.vstack(list(values.values()))
    firsts = np.cumsum([0, *(len(np.atleast_2d(x)) for x in values.values())])
    one_slot = ListRunner(program, dict(zip(values, firsts, strict=False)))
    by_kernel = np.empty((len(program.outputs), rows.shape[1]))
    is_defined = ArrayRunner(program)(values.get, by_kernel)
    assert is_defined == (not np.isnan(by_kernel).any())
    return np.transpose([one_slot(slot) for slot in rows.T.tolist()]), by_kernel


@pytest.mark.parametrize("operation", ELEMENTWISE)
def test_each_operation_on_ordinary_and_special_values(operation):
    builder, function = ProgramBuilder(), ELEMENTWISE[operation]
    names = "xyz"[: ARITY.get(operation) or function.nin]
    cases = np.vstack([[*product(SPECIAL, repeat=len(names))], RNG.normal(1, 2, (200, len(names)))])
    result = apply(builder, operation, *(Symbol(builder, builder.name(x, False)) for x in names))
    in_python, by_kernel = by_both_runners(
        unroll([result], 1), dict(zip(names, cases.T, strict=True))
    )
    np.testing.assert_array_equal(in_python, by_kernel)
    is_number = ~np.isnan(by_kernel)
    assert np.array_equal(np.signbit(in_python[is_number]), np.signbit(by_kernel[is_number]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(by_kernel[0], function(*cases.T), rtol=1e-14)


@pytest.mark.parametrize("operation", COMPARISONS)
def test_comparisons_forgive_rounding_and_nothing_more(operation):
    builder, exact = ProgramBuilder(), getattr(np, operation)
    program = unroll([exact(*(Symbol(builder, builder.name(x, False)) for x in "xy"))], 1)

    def compared(x, y):
        found = COMPARISONS[operation](x, y)
        for by_runner in by_both_runners(program, {"x": x, "y": y}):
            np.testing.assert_array_equal(by_runner[0], found)
        return found

    special = np.transpose([*product(SPECIAL, repeat=2)])
    np.testing.assert_array_equal(compared(*special), exact(*special))
    x = np.outer([1e-200, -1e-9, 1, -1, 1e200], np.linspace(1, 2, 50)).ravel()
    for sign in (1, -1):
        near, far = x * (1 + sign * 0.9e-12), x * (1 + sign * 1.1e-12)
        np.testing.assert_array_equal(compared(x, near), exact(x, x))
        np.testing.assert_array_equal(compared(x, far), exact(x, far))
        for bits in range(-3, 4):  # where the answer changes, the runners must still agree
            compared(x, x * (1 + sign * 1e-12) + bits * np.spacing(x))


def test_a_probability_is_clipped_or_refused_alike_on_arrays_and_symbols():
    formula = Formula("events.ok.probability", "x", 1, [], ["x"], is_probability=True)
    good = np.array([0, 0.3, 1, -1e-12, 1 + 0.9e-12])
    bad = np.array([-1.1e-12, 1 + 1.1e-12, 2, np.inf, -np.inf, np.nan])
    builder = ProgramBuilder()
    symbol = formula.on_symbols(builder, {"x": Symbol(builder, builder.name("x", False))})
    for found in by_both_runners(unroll([symbol], 1), {"x": np.append(good, bad)}):
        np.testing.assert_array_equal(found[0], [0, 0.3, 1, 0, 1, *[np.nan] * len(bad)])
    assert formula({"x": good}, len(good)).tolist() == [0, 0.3, 1, 0, 1]
    assert formula({"x": bad}, len(bad), possible=False).tolist() == [0, 1, 1, 1, 0, 0]
    for x in bad:
        with pytest.raises(ValueError, match=r"events\.ok\.probability = 'x' gives .*: x = "):
            formula({"x": np.array([0.5, x])}, 2)


def test_a_variable_is_rounded_alike_on_arrays_and_symbols():
    x, builder = np.array([-3, 0.49, 0.5, 1.5 - 1e-12, 3.4, 9]), ProgramBuilder()
    program = unroll([nearest_whole(Symbol(builder, builder.name("x", False)), 4)], 1)
    for found in (nearest_whole(x, 4), *by_both_runners(program, {"x": x})):
        assert found.ravel().tolist() == [0, 0, 1, 2, 3, 4]


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["p", "h", "tau", "0", "1", "0.5", "[2, -1, 0]"])
    shapes = "{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} / {1}", "{0} > {1}", "where({0}, {1}, {2})"
    shapes += "sum({0})", "max({0})", "prod({0}) * {1}", "minimum({0}, {1})", "exp(-{0})", "{0}**2"
    operands = [f"({random_formula(rng, rng.integers(depth))})" for _ in range(3)]
    return rng.choice(shapes).format(*operands)


def test_unrolling_and_reusing_registers_change_no_value():
    rng = np.random.default_rng(1)
    values = {"p": rng.integers(3, size=(3, 130)) / 2, "h": rng.random((3, 130))}
    values["tau"] = rng.random(130)
    for _ in range(150):
        formula = Formula("mine", random_formula(rng, 7), 3, ["p", "h"], ["tau"])
        builder = ProgramBuilder()
        symbols = {x: Symbol(builder, builder.name(x, x != "tau")) for x in values}
        program = unroll([formula.on_symbols(builder, symbols)], 3)
        expected = np.atleast_2d(formula(values, 130, possible=False, as_in_envs=True))
        for found in by_both_runners(program, values):
            np.testing.assert_array_equal(np.nan_to_num(found), expected, formula.text)
