import ast
import builtins
import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc

from crmac_gym.formulas import Formula

RNG = np.random.default_rng(0)
VALUES = {"p": RNG.random((2, 5)), "h": RNG.random((2, 5)), "tau": RNG.random(5), "noise": 2.0}
P, H, TAU = VALUES["p"], VALUES["h"], VALUES["tau"]
PU = np.array([0.0, 1, 1, 0, 1])


def worked_out(text):
    return Formula("mine", text, 2, ["p", "h"], ["tau", "noise", "pu"], flags=["pu"])(
        VALUES | {"pu": PU}, 5
    )


def by_python(text):
    """One outcome at a time, with Python's own arithmetic."""

    class InNumpy(ast.NodeTransformer):
        def visit_Constant(self, node):
            return ast.parse(f"np.float64({node.value})", mode="eval").body

        def visit_List(self, node):
            return ast.parse(f"np.array({ast.unparse(node)}, float)", mode="eval").body

        def visit_Compare(self, node):
            return ast.parse(f"1.0 * ({ast.unparse(self.generic_visit(node))})", mode="eval").body

    names = vars(np) | {"np": np, "erfc": erfc}
    code = ast.unparse(InNumpy().visit(ast.parse(text, mode="eval")))
    outcomes = [
        {k: np.asarray(x)[..., i] if k != "noise" else x for k, x in VALUES.items()}
        for i in range(5)
    ]
    with np.errstate(all="ignore"):
        return np.array([eval(code, names | outcome) for outcome in outcomes]).T


def grown(parts):
    signs = st.sampled_from(["+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!="])
    functions = "- abs sqrt exp log log2 log10 log1p erfc sum mean max min prod"
    ones = st.sampled_from(functions.split())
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
    if (np.abs(expected) <= 1e100).all():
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
        ("PU", "Did you mean 'pu'"),
        ("ln(p)", r"Write log\(x\)"),
        ("erf(p)", r"Write 1 - erfc\(x\)"),
        ("np.clip(p, 0, 1)", r"Write minimum\(maximum"),
        ("p1 + p_2", "pick a user with a list"),
        ("p(1)", "pick a user with a list"),
        ("(1 - pu)(1 + tau)", r"write \* for a product"),
        ("2 tau", r"write each \*"),
        ("p .* h", "already work user by user"),
        ("pu && tau > 1", "write and, or"),
        ("p²", r"power with \*\*"),
        ("p.sum()", r"as in sum\(p\)"),
        ("sum(x for x in p)", "already runs over the users"),
        ("tau % 2", "floor"),
        ("minimum(p)", "min runs over the users"),
        ("sum(p) > 0 & pu == 0", "brackets around each comparison"),
        ("(sum(p) > 0) & pu == 0", "brackets around each comparison"),
        ("(tau − 1 < 0 | (pu))", "brackets around each comparison"),
        ("tau * (sum(p) > 0) & pu", "take conditions, and 'tau .*' may be other than 0 or 1"),
        ("~tau", "take conditions"),
        ("1e200 * tau", "Sums of it would overflow"),
        ("p.__class__", "'p.__class__' is not allowed"),
        ("__import__('os')", "Unknown function"),
        ("p[0]", "pick a user with a list"),
        ("p ^ 2", r"power with \*\*"),
        ("p > 0 and tau", r"as in \(tau > 0\)"),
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


@pytest.mark.parametrize("word", ["sin(p)", "cumsum(p)", "log3(p)", "erfcx(p)", "t", "H", "pa"])
def test_no_name_that_means_something_else_is_suggested(word):
    with pytest.raises(ValueError, match=r"Unknown \w+ '\w+'\. Choose from"):
        worked_out(word)


MEANINGS = {
    "sum(sum(p * h))": (P * H).sum(axis=0),
    "prod(max(p)) + sum(tau) + mean(2)": P.max(axis=0) + TAU + 2,
    "np.log2(1 + numpy.sum(p)) * math.pi": np.log2(1 + P.sum(axis=0)) * np.pi,
    "np.array([2, sqrt(pi)]) * math.pow(p, np.e)": [[2], [np.pi**0.5]] * P**np.e,
    "log(tau, 3) + log(tau, 2)": [math.log(x, 3) + math.log(x, 2) for x in TAU],
    "ceil(3 * p) + power(h, 2)": np.ceil(3 * P) + H**2,
    "scipy.special.erfc(tau)": [math.erfc(x) for x in TAU],
    "2 × tau − π·(pu ≥ 1)": 2 * TAU - np.pi * PU,
    "(p > 0.5) & (pu == 0)": (P > 0.5) & (PU == 0),
    "(p > 0.5) | ~(h > 0.5) & pu": (P > 0.5) | ~(H > 0.5) & (PU == 1),
    "((p > 0.5) | pu) == 0": ~((P > 0.5) | (PU == 1)),
    "p > 0.5 and not pu or h < 0.1": (P > 0.5) & (PU == 0) | (H < 0.1),
    "(1 - pu) & max(p > 0.5)": (PU == 0) & (P > 0.5).any(axis=0),
    "not tau * pu": PU == 0,
}


@pytest.mark.parametrize("text", MEANINGS)
def test_what_has_one_meaning_is_accepted(text):
    np.testing.assert_allclose(worked_out(text), 1.0 * np.array(MEANINGS[text]), rtol=1e-13)


def test_long_chained_and_many_lined_formulas(monkeypatch):
    for name in ("eval", "exec"):
        monkeypatch.delattr(builtins, name)
    found = [worked_out(x) for x in ("1+" * 499 + "1", " 0.3 < tau\n <= 0.8", "floor(-tau)")]
    monkeypatch.undo()
    tau = VALUES["tau"]
    assert np.array_equal(found, [[500] * 5, (tau > 0.3) & (tau <= 0.8), [-1] * 5])
