"""Rounds computed quantities to the decimals that a user would write for them."""

import numpy as np

from crmac_gym.support.arrays import Floats

# By a float's 11 bits of exponent. A sign bit makes that index count from the end.
_SCALES = 10.0 ** np.minimum(14 - np.arange(-1022, 1026) * 3 // 10, 300)


def round_as_written(values: Floats) -> Floats:
    """To 14 digits or so, which makes three quanta of 0.1 equal to the 0.3 in a formula.

    Kernels compile this for one number, so it keeps to what Numba accepts.
    """
    scale = _SCALES[np.float64(values).view(np.int64) >> 52]
    # Adding 0 turns −0 into 0, which matters to a formula such as exp(-1 / p).
    rounded: Floats = np.rint(values * scale) / scale + 0.0
    return rounded
