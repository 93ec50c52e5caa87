"""The three forms of an observation."""

from operator import truediv
from typing import Any

import numpy as np
from gymnasium import spaces

from crmac_gym.scenario import Scenario
from crmac_gym.spaces.grids import Grid, as_batch
from crmac_gym.spaces.states import States, level_values, nearest_levels
from crmac_gym.support.arrays import Array, Floats, Ints, RepeatedRow

OBSERVATION_FORMS = ("box", "multidiscrete", "discrete")
_UNQUANTISED_CEILING = 40.0  # an exponential draw in float64 stays under 37 times its mean


class ObservationCodec:
    """Translates between states and one form of observation."""

    def __init__(self, scenario: Scenario, form: str, quantised: bool = True) -> None:
        users, g, h = scenario.n_users, scenario.per_user("g"), scenario.per_user("h")
        self._box, self._laws, self._horizon = form == "box", g + h, scenario.horizon
        self._gains, self._batteries = slice(1, 1 + 2 * users), slice(1 + 2 * users, None)
        sizes = (scenario.horizon + 1, *map(len, g + h), *[scenario.capacity + 1] * users)
        self.grid = Grid("observation", sizes, form == "discrete")
        top_g, top_h = (max(law.values[-1] for law in laws) or 1.0 for laws in (g, h))
        tops = [scenario.horizon, top_g, top_h, scenario.capacity]
        self._scale = np.repeat(np.array(tops, dtype=np.float64), [1, users, users, users])
        self._batch_scale, self._list_scale = RepeatedRow(self._scale), self._scale.tolist()
        self._high = np.ones(len(sizes), dtype=np.float32)
        if not quantised:
            self._high[self._gains] = _UNQUANTISED_CEILING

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
            return (rows / self._batch_scale.like(rows)).astype(np.float32)
        return self.grid.pack(self.grid_points(rows))

    def encode_one(self, row: list[float]) -> Array:
        if self._box:
            return np.fromiter(map(truediv, row, self._list_scale), np.float32, len(row))
        return self.encode(np.array(row))

    def decode(self, observations: Any, count: int) -> States:
        if self._box:
            rows = as_batch("observation", observations, (count, *self.grid.shape)) * self._scale
            rows[:, 0] = np.rint(rows[:, 0])
            return States(rows)
        return self.states_at(self.grid.unpack(observations, (count,)))

    def grid_points(self, rows: Floats) -> Ints:
        """The nearest [slots played, g levels…, h levels…, batteries…] to each state."""
        points = np.empty(rows.shape, dtype=np.int64)
        points[..., 0] = self._horizon - rows[..., 0].clip(0, self._horizon)
        points[..., self._gains] = nearest_levels(self._laws, rows[..., self._gains])
        points[..., self._batteries] = np.rint(rows[..., self._batteries]).clip(0, self._scale[-1])
        return points

    def states_at(self, points: Ints) -> States:
        rows = points.astype(np.float64)
        rows[:, 0] = self._horizon - points[:, 0]
        rows[:, self._gains] = level_values(self._laws, points[:, self._gains])
        return States(rows)
