import ast
import builtins
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crmac_gym.formulas import Formula

RNG = np.random.default_rng(0)
VALUES = {"p": RNG.random((2, 5)), "h": RNG.random((2, 5)), "tau": RNG.random(5), "noise": 2.0}


def worked_out(text):
    return Formula("mine", text, 2, ["p", "h"], ["tau", "noise"])(VALUES, 5)


def by_python(text):
    """One outcome at a time, with Python's own arithmetic."""

    class InNumpy(ast.NodeTransformer):
        def visit_Constant(self, node):
            return ast.parse(f"np.float64({node.value})", mode="eval").body

        def visit_List(self, node):
            return ast.parse(f"np.array({ast.unparse(node)}, float)", mode="eval").body

        def visit_Compare(self, node):
            return ast.parse(f"1.0 * ({ast.unparse(self.generic_visit(node))})", mode="eval").body

    names = vars(np) | {"np": np}
    for name in ("sum", "max", "min", "prod"):
        names[name] = lambda x, name=name: getattr(np, name)(x * np.ones(2))
    code = ast.unparse(InNumpy().visit(ast.parse(text, mode="eval")))
    outcomes = [
        {k: np.asarray(x)[..., i] if k != "noise" else x for k, x in VALUES.items()}
        for i in range(5)
    ]
    with np.errstate(all="ignore"):
        return np.array([eval(code, names | outcome) for outcome in outcomes]).T


def grown(parts):
    signs = st.sampled_from(["+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!="])
    ones = st.sampled_from(
        ["-", "abs", "sqrt", "exp", "log", "log2", "log10", "sum", "max", "min", "prod"]
    )
    return (
        st.builds("({} {} {})".format, parts, signs, parts)
        | st.builds("{}({})".format, ones, parts)
        | st.builds("({})**2".format, parts)
        | st.builds("{}({}, {})".format, st.sampled_from(["minimum", "maximum"]), parts, parts)
        | st.builds("where({}, {}, {})".format, parts, parts, parts)
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from([*VALUES, "0", "0.5", "3", "[2, -1]"]), grown, max_leaves=8))
def test_any_formula_gives_what_python_gives(text):
    expected = by_python(text)
    if np.isfinite(expected).all():
        np.testing.assert_allclose(worked_out(text), expected, rtol=1e-9, atol=1e-12)
    else:
        with pytest.raises(ValueError, match=r"mine = .* can happen"):
            worked_out(text)


WORDS = [
    *"p tau sum where print open __import__ lambda for in if else not and await yield None".split(),  # noqa: SIM905
    *"( ) ( ) [ ] { } , . : := = * ** / // % @ < ~ ^ 1 9e999 1j 'x' f'{p}' ... ; é".split(),  # noqa: SIM905
    "\n",
]


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(WORDS), max_size=7).map(" ".join) | st.text(max_size=12))
def test_any_text_gives_numbers_or_a_refusal_that_names_the_field(text):
    try:
        result = worked_out(text)
    except ValueError as refusal:
        result = str(refusal)
    if isinstance(result, str):
        assert result.startswith("mine = ")
    else:
        assert (result.dtype, result.shape[-1]) == (np.float64, 5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tua * 2", "Did you mean 'tau'"),
        ("sqr(p)", "Did you mean 'sqrt'"),
        ("p.__class__", "'p.__class__' is not allowed"),
        ("__import__('os')", "Unknown function"),
        ("p[0]", "pick a user with a list"),
        ("p ^ 2", r"power with \*\*"),
        ("p > 0 and tau", "multiply comparisons"),
        ("max(p, 0)", "maximum compares two"),
        ("sum(p, axis=0)", "not allowed"),
        ("[1, 2, 3] * p", "each of 2 users"),
        ("[tau, 1]", "one number for each"),
        ("p # + 1", "'#' is not allowed"),
        ("(p", "never closed"),
        ("", "syntax"),
        (None, "as text"),
        ("1+" * 500 + "1", "1,000 characters"),
        ("9" * 400, "too large"),
        ("9**9**9", "gives inf"),
        ("log(p - 1)", r"gives nan .* p = \[0\.6369"),
    ],
)
def test_a_bad_formula_is_refused_at_once_with_its_cause(text, cause):
    started = time.process_time()
    with pytest.raises(ValueError, match=cause):
        worked_out(text)
    assert time.process_time() - started < 1


def test_long_chained_and_many_lined_formulas(monkeypatch):
    for name in ("eval", "exec"):
        monkeypatch.delattr(builtins, name)
    found = [worked_out(x) for x in ("1+" * 499 + "1", " 0.3 < tau\n <= 0.8", "floor(-tau)")]
    monkeypatch.undo()
    tau = VALUES["tau"]
    assert np.array_equal(found, [[500] * 5, (tau > 0.3) & (tau <= 0.8), [-1] * 5])
