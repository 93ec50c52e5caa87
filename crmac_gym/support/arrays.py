"""Array types and helpers used throughout."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
# What the slot's rules take: a number or a list in Python, and a number or an array in a kernel.
Numbers: TypeAlias = Any

_MOST_TILED = 1 << 20


def read_only(array: Array) -> Array:
    """A copy that nobody can change."""
    frozen = np.array(array)
    frozen.setflags(write=False)
    return frozen


def aligned_empty(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    padded = np.empty(size + 8)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + size].reshape(shape)


class RepeatedRow:
    """One row, laid out like a batch. NumPy is several times slower at broadcasting short rows."""

    def __init__(self, row: Array) -> None:
        self._row = self._tiled = row

    def like(self, batch: Array) -> Array:
        if batch.ndim != 2 or batch.size > _MOST_TILED:
            return self._row
        tiled = self._tiled
        if tiled.ndim != 2 or len(tiled) < len(batch):
            self._tiled = tiled = np.tile(self._row, (len(batch), 1))
        return tiled[: len(batch)]
