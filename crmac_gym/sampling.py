"""Drawing episodes as *draws*: one row to a slot, [g…, h…, harvest…, PU, detector draws…]."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from crmac_gym.levels import Levels
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Floats


class DrawColumns(NamedTuple):
    g: Floats
    h: Floats
    harvest_uj: Floats
    pu_active: Array
    detector_draws: Floats


def split_draws(draws: Floats) -> DrawColumns:
    """Views of the columns, for any leading axes."""
    users = draws.shape[-1] // 4
    g, h, harvest, pu, detectors = np.split(draws, np.cumsum([users] * 3 + [1]), axis=-1)
    return DrawColumns(g, h, harvest, pu[..., 0], detectors)


class Sampler:
    """Turns uniform numbers into draws, by each law's inverse distribution function.

    Episodes are drawn one after another, so a seed's k-th episode is the same in any batch size.
    """

    def __init__(self, scenario: Scenario, quantised: bool) -> None:
        activity = scenario.pu_activity
        laws = [law for name in ("g", "h", "harvest_uj") for law in scenario.per_user(name)]
        self._means = None if quantised else np.array([law.mean for law in laws])
        laws.append(Levels([0, 1], [1 - activity, activity]))
        self.shape = (scenario.horizon, 1 + 4 * scenario.n_users)
        # By [level, column]. A uniform number takes the value of the last edge that it reaches.
        self.values = np.zeros((max(map(len, laws)), self.shape[1]))
        self.edges = np.full(self.values.shape, np.inf)
        for column, law in enumerate(laws):
            self.values[: len(law), column] = law.values
            self.edges[: len(law), column] = np.append(0, np.cumsum(law.probabilities[:-1]))
        columns = range(0 if quantised else len(laws) - 1, len(laws))
        runs = [list(run) for _, run in groupby(columns, key=laws.__getitem__)]
        self._runs = [
            (slice(run[0], run[-1] + 1), self.edges[1:, run[0]].copy(), laws[run[0]].values)
            for run in runs
        ]

    def draw(self, rng: np.random.Generator, episodes: int) -> Floats:
        """An array of shape (episodes, slots, 1 + 4 N)."""
        draws = rng.random((episodes, *self.shape))
        for columns, edges, values in self._runs:
            block = draws[..., columns]
            block[...] = values.take(edges.searchsorted(block, "right"))
        if self._means is not None:
            block = draws[..., : len(self._means)]
            block[...] = -self._means * np.log1p(-block)
        return draws
