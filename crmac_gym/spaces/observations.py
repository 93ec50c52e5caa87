"""Translates states to and from the three encodings of an observation."""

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

    def encode_one(self, row: list[float]) -> Array:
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

    def decode_one_or_many(self, observations: ArrayLike) -> tuple[States, bool]:
        """The states, and whether it was one observation rather than a batch."""
        batch = np.asarray(observations)
        single = batch.ndim <= len(self.grid.shape)
        batch = batch[None] if single else batch
        return self.decode(batch, len(batch)), single

    def require_own(self, observations: ArrayLike) -> None:
        """Raise `ValueError` for a box observation that no state on the grid gives."""
        if not self._box:
            return
        states = self.decode_one_or_many(observations)[0]
        nearest = self.encode(self.states_at(self.grid_points(states.rows)).rows)
        batch = np.reshape(observations, nearest.shape)
        if (foreign := np.abs(batch - nearest).max(axis=1, initial=0) > _OFF_THE_GRID).any():
            raise ValueError(
                f"observation = {brief(batch[foreign][0])}: this problem's box never holds it. "
                "Give the innermost env's own, as VecNormalize.get_original_obs() does; or "
                "if it is of another space, pass an env with those observations as the problem."
            )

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


def _layout_of_older_pickle(state: dict[str, Any]) -> Layout:
    """A codec used to hold each entry's size, scale and levels itself."""
    users, sizes = state["_users"], state["grid"].sizes
    harvests = state.get("_harvests", 0)
    owners: list[tuple[str, int | None]] = [("slots_left", None)]
    owners += [(part, user) for part in ("g", "h", "battery") for user in range(users)]
    owners += [("harvest", user if harvests == users else None) for user in range(harvests)]
    owners += [("pu", None)] * (len(sizes) - len(owners))
    levels = iter(state["_laws"])
    return Layout(
        [
            Entry(part, user, size, scale, next(levels) if part in ("g", "h", "harvest") else None)
            for (part, user), size, scale in zip(owners, sizes, state["_scale"], strict=True)
        ]
    )
