"""The three forms of an observation."""

from operator import truediv
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_gym.levels import Levels
from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid, as_batch
from crmac_gym.spaces.states import States, level_values, stages
from crmac_gym.support.arrays import Array, Floats, Ints, RepeatedRow

OBSERVATION_FORMS = ("box", "multidiscrete", "discrete")
_FLOAT32 = np.dtype(np.float32)
_UNQUANTISED_CEILING = 40.0  # an exponential draw in float64 stays under 37 times its mean


class ObservationCodec:
    """Translates between states and one form of observation."""

    def __init__(self, scenario: Scenario, form: str, quantised: bool = True) -> None:
        users, g, h = scenario.n_users, scenario.per_user("g"), scenario.per_user("h")
        harvests, self._users, self._stages = scenario.shown_harvests, users, stages(scenario)
        pu_states = [3 if scenario.pu_hidden else 2] * (scenario.pu_correlation > 0)
        self._box, self._harvests = form == "box", len(harvests)
        self._gains = slice(1, 1 + 2 * users)
        # These entries hold a law's level; the others but the first are counts.
        self._laws = g + h + harvests
        self._levels = np.r_[self._gains, 1 + 3 * users : 1 + 3 * users + len(harvests)]
        sizes = [self._stages + (not scenario.continuing), *map(len, g + h)]
        sizes += [*[scenario.capacity + 1] * users, *map(len, harvests), *pu_states]
        self.grid = Grid("observation", sizes, form == "discrete")
        tops = [self._stages, *_tops(g), *_tops(h), *[scenario.capacity] * users, *_tops(harvests)]
        self._scale = np.array([*tops, *(count - 1 for count in pu_states)], dtype=np.float64)
        self._batch_scale, self._list_scale = RepeatedRow(self._scale), self._scale.tolist()
        self._high = np.ones(len(sizes), dtype=np.float32)
        if not quantised:
            self._high[self._gains] = _UNQUANTISED_CEILING

    def entries_of(self, user: int) -> list[int]:
        """Where an observation holds what one user knows: [slots left, g, h, b, memory…]."""
        first = 1 + 3 * self._users
        harvest = [first + user % self._harvests] if self._harvests else []
        pu = range(first + self._harvests, len(self._scale))
        return [0, *range(1 + user, first, self._users), *harvest, *pu]

    def space(self) -> spaces.Space[Any]:
        if self._box:
            return spaces.Box(np.zeros_like(self._high), self._high.copy(), dtype=np.float32)
        return self.grid.space()

    @property
    def largest_gains(self) -> Floats:
        """The largest [g…, h…] that an observation can show."""
        return (self._scale * self._high)[self._gains]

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

    def decode(self, observations: Any, count: int) -> States:
        if self._box:
            rows = as_batch("observation", observations, (count, *self.grid.shape)) * self._scale
            rows[:, 0] = np.rint(rows[:, 0])
            return States(rows, self._users)
        return self.states_at(self.grid.unpack(observations, (count,)))

    def grid_points(self, rows: Floats) -> Ints:
        """The nearest `"multidiscrete"` observation to each state."""
        points = np.empty(rows.shape, dtype=np.int64)
        laws = dict(zip(self._levels.tolist(), self._laws, strict=True))
        for entry, size in enumerate(self.grid.sizes):  # NumPy is slow along short rows
            column = rows[..., entry]
            if entry in laws:
                points[..., entry] = laws[entry].nearest(column)
            else:
                count = np.rint(column) if entry else self._stages - column
                points[..., entry] = np.minimum(np.maximum(count, 0), size - 1)
        return points

    def states_at(self, points: Ints) -> States:
        rows = points.astype(np.float64)
        rows[:, 0] = self._stages - points[:, 0]
        rows[:, self._levels] = level_values(self._laws, points[:, self._levels])
        return States(rows, self._users)


def _tops(laws: tuple[Levels, ...]) -> list[float]:
    """The largest level among the laws, once for each."""
    return [max((law.values[-1] for law in laws), default=0) or 1.0] * len(laws)
