"""Translates states to and from the three encodings of an observation."""

import math
from collections.abc import Sequence
from operator import truediv
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid, as_batch
from crmac_gym.spaces.layout import Entry, Layout
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Array, Floats, Ints, RepeatedRow
from crmac_gym.support.inputs import brief

OBSERVATION_FORMS = ("box", "multidiscrete", "discrete")
_OFF_THE_GRID = 1e-3  # in a box; it admits observations that were printed and typed again
_FLOAT32 = np.dtype(np.float32)
_UNQUANTISED_CEILING = 40.0  # an exponential draw in float64 stays under 37 times its mean


class ObservationCodec:
    """Translates between states and one encoding. Its `layout` says where each part lies."""

    def __init__(self, scenario: Scenario, form: str, quantised: bool = True) -> None:
        self.layout = layout = Layout.of(scenario)
        self._box, self._epochs = form == "box", layout.entries[layout.slots_left].scale
        self.grid = Grid("observation", [x.size for x in layout.entries], form == "discrete")
        self._scale = np.array([entry.scale for entry in layout.entries], dtype=np.float64)
        self._batch_scale, self._list_scale = RepeatedRow(self._scale), self._scale.tolist()
        self._high = np.ones(layout.width, dtype=np.float32)
        if not quantised:
            self._high[layout.gains] = _UNQUANTISED_CEILING

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_stages" in state:  # its name in an older pickle
            state["_epochs"] = state.pop("_stages")
        vars(self).update(state)
        if "_users" in state:
            self.layout = _layout_of_older_pickle(state)

    def space(self) -> spaces.Space[Any]:
        if self._box:
            return spaces.Box(np.zeros_like(self._high), self._high.copy(), dtype=np.float32)
        return self.grid.space()

    @property
    def largest_gains(self) -> Floats:
        """The largest [g…, h…] that an observation can show."""
        return (self._scale * self._high)[self.layout.gains]

    def encode(self, rows: Floats) -> Array:
        """Observations for the rows of `States`."""
        if self._box:
            observations = np.empty(rows.shape, np.float32)
            np.divide(rows, self._batch_scale.like(rows), out=observations)
            return observations
        return self.grid.pack(self.grid_points(rows))

    def encode_one(self, row: Sequence[float]) -> Array:
        if self._box:
            return np.fromiter(map(truediv, row, self._list_scale), _FLOAT32, len(row))
        return self.encode(np.array(row))

    def decode(self, observations: ArrayLike, count: int) -> States:
        if self._box:
            rows = as_batch("observation", observations, (count, *self.grid.shape)) * self._scale
            states = States(rows, self.layout)
            states.slots_left[:] = np.rint(states.slots_left)
            return states
        return self.states_at(self.grid.unpack(observations, (count,)))

    def flattened(self, observations: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """Observations with any leading axes as one batch, and those axes."""
        array = np.asarray(observations)
        if self.grid.flat and (array.ndim < 2 or array.shape[-1] != 1):  # buffers add an axis of 1
            return array.ravel(), array.shape
        leading = array.shape[:-1]
        return array.reshape(math.prod(leading), *array.shape[-1:]), leading

    def checked(
        self, observations: ArrayLike, on_grid: bool = False, entries: Ints | None = None
    ) -> tuple[Array, bool]:
        """A user's observations as a batch, and whether they were one. All of those pass here.

        A box must lie within its bounds, except that gains may be as large as unquantised ones.
        With `on_grid`, each must also be that of a state on the grid. `entries` are those of the
        box that one user of a team sees.
        """
        shape = self.grid.shape if entries is None else entries.shape
        single = np.ndim(observations) <= len(shape)
        batch = np.asarray(observations)[None] if single else np.asarray(observations)
        if not self._box:
            return batch, single  # `decode` checks these, as it must to read them
        batch = as_batch("observation", batch, (len(batch), *shape))
        if on_grid:
            nearest = self.nearest_states(self.decode(batch, len(batch)))
            foreign = np.abs(batch - self.encode(nearest.rows)) > _OFF_THE_GRID
        elif batch.min(initial=0) >= 0 and batch.max(initial=0) <= 1:
            return batch, single
        else:
            high = np.ones(self.layout.width)
            high[self.layout.gains] = _UNQUANTISED_CEILING
            high = high if entries is None else high[entries]
            foreign = (batch < -_OFF_THE_GRID) | (batch > high + _OFF_THE_GRID)
        if foreign.any():
            noise = "with no noise" if on_grid else "with any noise clipped to the box"
            raise ValueError(
                f"observation = {brief(batch[foreign.any(axis=1)][0])}: this problem's box never "
                f"holds it. Give the innermost env's own, {noise}; behind VecNormalize, that is "
                "get_original_obs(). If it is of another space, pass an env with those "
                "observations as the problem."
            )
        return batch, single

    def read(self, observations: ArrayLike, on_grid: bool = False) -> tuple[States, bool]:
        """The states of `checked` observations, and whether they were one rather than a batch."""
        batch, single = self.checked(observations, on_grid)
        return self.decode(batch, len(batch)), single

    def grid_points(self, rows: Floats) -> Ints:
        """The nearest `"multidiscrete"` observation to each state. It counts the slots played."""
        points = np.empty(rows.shape, dtype=np.int64)
        for place, entry in enumerate(self.layout.entries):  # NumPy is slow along short rows
            column = rows[..., place]
            if entry.levels is not None:
                points[..., place] = entry.levels.nearest(column)
            else:
                is_clock = place == self.layout.slots_left
                count = self._epochs - column if is_clock else np.rint(column)
                points[..., place] = np.minimum(np.maximum(count, 0), entry.size - 1)
        return points

    def states_at(self, points: Ints) -> States:
        states = States(points.astype(np.float64), self.layout)
        states.slots_left[:] = self._epochs - states.slots_left
        for place, entry in enumerate(self.layout.entries):
            if entry.levels is not None:
                states.rows[:, place] = entry.levels.values[points[:, place]]
        return states

    def nearest_states(self, states: States) -> States:
        """The states on the grid that are nearest to these, and so free of float32's rounding."""
        return self.states_at(self.grid_points(states.rows))


def _layout_of_older_pickle(state: dict[str, Any]) -> Layout:
    """A codec used to hold each entry's size, scale and levels itself."""
    users, sizes = state["_users"], state["grid"].sizes
    harvests = state.get("_harvests", 0)
    owners: list[tuple[str, int | None]] = [("slots_left", None)]
    owners += [(part, user) for part in ("g", "h", "battery") for user in range(users)]
    owners += [("harvest", user if harvests == users else None) for user in range(harvests)]
    owners += [("pu", None)] * (len(sizes) - len(owners))
    levels = iter(state["_laws"])
    return Layout.of_older(
        [
            Entry(part, user, size, scale, next(levels) if part in ("g", "h", "harvest") else None)
            for (part, user), size, scale in zip(owners, sizes, state["_scale"], strict=True)
        ]
    )
