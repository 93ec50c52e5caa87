"""Each operation of a program on Python floats, with NumPy's NaN and infinity in place of errors.

These call the C library, as the compiled kernel does, so the two agree to the last bit. NumPy has
logarithms and powers of its own, which may differ in that bit.
"""

import math
import operator
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from crmac_gym.formulas.comparisons import TOLERANCE
from crmac_gym.formulas.program import ELEMENTWISE, LARGEST_VALUE
from crmac_gym.support.arrays import Floats

# The two factors of `comparisons.nudged_up`, which is written out here to save a call.
_GROW, _SHRINK = 1 + TOLERANCE, 1 - TOLERANCE


def _by_numpy(operation: str, *operands: float) -> float:
    with np.errstate(all="ignore"):
        return float(ELEMENTWISE[operation](*operands))


def _without_errors(operation: str, function: Callable[..., float]) -> Callable[..., float]:
    def total_function(*operands: float) -> float:
        try:
            return function(*operands)
        except (ValueError, OverflowError):
            return _by_numpy(operation, *operands)

    return total_function


def _logarithm(function: Callable[[float], float], pole: float = 0.0) -> Callable[[float], float]:
    return lambda x: function(x) if x > pole else -math.inf if x == pole else math.nan


def _to_whole(function: Callable[[float], int]) -> Callable[[float], float]:
    return lambda x: math.copysign(function(x), x) if math.isfinite(x) else x


def _equal(x: float, y: float) -> float:
    if x < y:
        return 1.0 if y <= x * (_GROW if x > 0.0 else _SHRINK) else 0.0
    return 1.0 if x <= y * (_GROW if y > 0.0 else _SHRINK) else 0.0


@lru_cache(maxsize=4096)  # a quantised env meets the same few values again and again
def _as_written(x: float) -> float:
    return _by_numpy("as_written", x)


ON_FLOATS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "abs": abs,
    "divide": lambda x, y: x / y if y else x * math.copysign(math.inf, y),
    "power": _without_errors("power", math.pow),
    "exp": _without_errors("exp", math.exp),
    "erfc": math.erfc,
    "sqrt": lambda x: math.sqrt(x) if x >= 0 else math.nan,
    "log": _logarithm(math.log),
    "log2": _logarithm(math.log2),
    "log10": _logarithm(math.log10),
    "log1p": _logarithm(math.log1p, pole=-1.0),
    "floor": _to_whole(math.floor),
    "ceil": _to_whole(math.ceil),
    "minimum": lambda x, y: x if x < y or x != x else y,
    "maximum": lambda x, y: x if x > y or x != x else y,
    "where": lambda condition, x, y: x if condition else y,
    "less": lambda x, y: 1.0 if x * (_GROW if x > 0.0 else _SHRINK) < y else 0.0,
    "less_equal": lambda x, y: 1.0 if x <= y * (_GROW if y > 0.0 else _SHRINK) else 0.0,
    "greater": lambda x, y: 1.0 if x > y * (_GROW if y > 0.0 else _SHRINK) else 0.0,
    "greater_equal": lambda x, y: 1.0 if x * (_GROW if x > 0.0 else _SHRINK) >= y else 0.0,
    "equal": _equal,
    "not_equal": lambda x, y: 1.0 - _equal(x, y),
    "as_written": _as_written,
    "nan_if_huge": lambda x: x if abs(x) <= LARGEST_VALUE else math.nan,
}
# For arrays that must hold the very bits that an env gets. It is much slower than NumPy's own.
AS_IN_ENVS: dict[str, Callable[..., Floats]] = ELEMENTWISE | {
    operation: np.vectorize(ON_FLOATS[operation], otypes=[np.float64])
    for operation in ("power", "exp", "erfc", "log", "log2", "log10", "log1p")
}
