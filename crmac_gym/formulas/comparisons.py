"""Comparisons that take two nearly equal numbers as equal, so that `0.1 + 0.2 <= 0.3` holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from crmac_gym.support.arrays import Floats

TOLERANCE = 1e-12  # relative


def nudged_up(values: Floats) -> Floats:
    """The largest number that counts as equal. It leaves 0, infinities and NaN as they are.

    Kernels compile this for one number, so it keeps to what Numba accepts.
    """
    nudged: Floats = values * (1 + np.copysign(TOLERANCE, values))
    return nudged


COMPARISONS: dict[str, Callable[..., Any]] = {
    "less": lambda x, y: nudged_up(x) < y,
    "less_equal": lambda x, y: x <= nudged_up(y),
    "greater": lambda x, y: x > nudged_up(y),
    "greater_equal": lambda x, y: nudged_up(x) >= y,
    "equal": lambda x, y: (x <= nudged_up(y)) & (y <= nudged_up(x)),
    "not_equal": lambda x, y: ~((x <= nudged_up(y)) & (y <= nudged_up(x))),
}
