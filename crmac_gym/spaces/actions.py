"""Translates the three encodings of an action to and from its `"multidiscrete"` entries."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import action_parts, sizes_of
from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid, as_batch
from crmac_gym.support.arrays import Array, Floats, Ints

ACTION_FORMS = ("multidiscrete", "discrete", "box")


class ActionCodec:
    """Translates between choices and one action space."""

    def __init__(self, scenario: Scenario, form: str) -> None:
        self._scenario, self._box = scenario, form == "box"
        self.grid = Grid("action", sizes_of(action_parts(scenario)), form == "discrete")
        self.choices = Grid("action", self.grid.sizes, flat=False)
        self._sizes = np.array(self.grid.sizes)
        self._quick_shape = self.grid.shape if form == "multidiscrete" else None

    def space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, self.grid.shape, np.float32) if self._box else self.grid.space()

    def encode(self, choices: Ints) -> Array:
        if self._box:
            return np.asarray((2 * choices + 1) / self._sizes - 1, dtype=np.float32)
        return self.grid.pack(choices)

    def decode(self, actions: ArrayLike, leading: tuple[int, ...]) -> Ints:
        """Checked choices, of shape `leading` + (entries,)."""
        if not self._box:
            return self.grid.unpack(actions, leading)
        bins = self._positions(actions, leading).astype(np.int64, order="C")
        return np.asarray(np.minimum(bins, self._sizes - 1))

    def decode_one(self, action: ArrayLike) -> list[int]:
        """`decode` for a single action, with a short cut for the usual, valid one."""
        if type(action) is np.ndarray and action.shape == self._quick_shape:
            choices: list[int] = action.tolist()
            for choice, size in zip(choices, self.grid.sizes):  # noqa: B905 (strict is slow)
                if type(choice) is not int or not 0 <= choice < size:
                    break
            else:
                return choices
        return list(self.decode(action, ()).tolist())

    def box_edges(self) -> list[Floats]:
        """For each axis of a box action, the values at which one bin gives way to the next."""
        return [np.linspace(-1, 1, size + 1)[1:-1] for size in self.grid.sizes]

    def decode_unquantised(
        self, actions: ArrayLike, leading: tuple[int, ...]
    ) -> tuple[ActionTable, Ints]:
        """An action table with one row for each action, and the choices that pick from it.

        The centre of a box bin means that bin's τ or power, and values between centres are
        interpolated. The lowest bin of a user's axis still sits the slot out.
        """
        if self._box:
            positions = self._positions(actions, leading)
        else:
            positions = self.decode(actions, leading).astype(np.float64) + 0.5
        positions, scenario = np.atleast_2d(positions), self._scenario
        times = _interpolate(positions[:, 0], scenario.sensing_times_ms)
        powers = _interpolate(positions[:, 1:] - 1, scenario.powers_mw)
        own_power = np.where(positions[:, 1:] >= 1, 1 + np.arange(scenario.n_users), 0)
        choices = np.column_stack([np.arange(len(positions)), own_power])
        return ActionTable.offering(scenario, times, powers, quantised=False), choices

    def _positions(self, actions: ArrayLike, leading: tuple[int, ...]) -> Floats:
        """Box actions in units of bins."""
        array = as_batch("action", actions, leading + self.grid.shape, bounded=False).astype(
            np.float64
        )
        positions: Floats = (array.clip(-1, 1) + 1) / 2 * self._sizes
        return positions


def _interpolate(positions: Floats, grid: tuple[float, ...]) -> Floats:
    return np.asarray(np.interp(positions, np.arange(len(grid)) + 0.5, grid))
