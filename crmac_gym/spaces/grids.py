"""Grids of whole numbers, as a MultiDiscrete space or flattened into a Discrete one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_gym.support.arrays import Array, Ints, RepeatedRow
from crmac_gym.support.inputs import brief

_LARGEST = 1e38  # float32's range


def as_batch(name: str, given: object, shape: tuple[int, ...], bounded: bool = True) -> Array:
    """`given` as a numeric array of exactly this shape, free of NaN, and if `bounded` of ∞."""
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} = {brief(given)}: give numbers in an array of shape {shape}")
    if array.shape != shape:
        raise ValueError(f"{name} = {brief(given)}: its shape is {array.shape}, not {shape}")
    if array.dtype.kind == "f" and array.size and not float(np.abs(array).max()) < _LARGEST:
        if np.isnan(array).any():
            raise ValueError(f"{name} = {brief(given)}: it holds NaN; give finite numbers")
        if bounded:
            raise ValueError(f"{name} = {brief(given)}: it holds infinite or huge numbers")
    return array


class Grid:
    """Points whose axis i runs from 0 to `sizes[i]` − 1. Flat indices are in C order."""

    def __init__(self, name: str, sizes: Sequence[int], flat: bool) -> None:
        self.name, self.sizes, self.flat = name, tuple(sizes), flat
        self.count = math.prod(sizes)
        if flat and self.count >= 2**63:
            raise ValueError(
                f'{name}s = "discrete" would have about 1e{math.log10(self.count):.0f} values, too '
                f'many to index with 64 bits; use {name}s="multidiscrete" or "box"'
            )
        self.shape = () if flat else (len(sizes),)
        self._bounds = np.array(self.count if flat else sizes, dtype=np.int64)
        self._batch_bounds = RepeatedRow(self._bounds)
        self._strides = np.array([math.prod(sizes[i + 1 :]) for i in range(len(sizes)) if flat])

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.count) if self.flat else spaces.MultiDiscrete(list(self.sizes))

    def pack(self, points: Ints) -> Ints:
        return points @ self._strides if self.flat else points

    def unpack(self, given: Any, leading: tuple[int, ...]) -> Ints:
        """Checked points, of shape `leading` + (axes,), from elements of the space."""
        if self.flat and getattr(given, "shape", None) == (*leading, 1):
            given = given[..., 0]
        array = as_batch(self.name, given, leading + self.shape, bounded=False)
        bounds = self._batch_bounds.like(array)
        if array.dtype == np.int64:  # the usual case: read as unsigned, a negative number is huge
            wrong = array.view(np.uint64) >= bounds.view(np.uint64)
        else:
            wrong = (array < 0) | (array >= bounds) | (array != np.floor(array))
        if wrong.any():
            culprit = array[tuple(np.argwhere(wrong)[0][: len(leading)])]
            raise ValueError(
                f"{self.name} = {brief(culprit)} is out of range: "
                f"give whole numbers from 0 to {(self._bounds - 1).tolist()}"
            )
        points = np.asarray(array, dtype=np.int64, order="C")
        return points[..., None] // self._strides % self.sizes if self.flat else points
