"""Drawing episodes as *draws*: one row to a slot, [g…, h…, harvest…, PU, detector draws…].

With memory, or no last slot, one more row closes the episode into a ring. This *edge* holds the
gains after the last slot, and the harvest and PU before the first, which are then at row −1.
"""

from bisect import bisect_right
from itertools import groupby
from typing import NamedTuple

import numpy as np

from crmac_gym.levels import Levels
from crmac_gym.model.rules import Rules, activity_after
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import LAW_FIELDS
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


def has_edge(scenario: Scenario) -> bool:
    return bool(scenario.memory) or scenario.continuing


class Chain(NamedTuple):
    """How one column of uniform numbers becomes a walk on its levels."""

    column: int
    first_row: int
    values: Floats
    edges: Floats  # [last level, level]; the last row is the stationary law's


class Sampler:
    """Turns uniform numbers into draws, by each law's inverse distribution function.

    Episodes are drawn one after another, so a seed's k-th episode is the same in any batch size.
    `rows` sets another length than the scenario's own.
    """

    def __init__(self, scenario: Scenario, quantised: bool, rows: int | None = None) -> None:
        if not quantised:
            require_plain(scenario)
        activity, users = scenario.pu_activity, scenario.n_users
        laws = [law for name in LAW_FIELDS for law in scenario.per_user(name)]
        self._means = None if quantised else np.array([law.mean for law in laws])
        laws.append(Levels([0, 1], [1 - activity, activity]))
        self.shape = (rows or scenario.horizon + has_edge(scenario), 1 + 4 * users)
        self._copies = range(2 * users + len(scenario.harvest_sources), 3 * users)
        self._unused = np.s_[:, self.shape[0] - has_edge(scenario) :, -users:]
        self.chains = _chains(scenario)
        walked = {chain.column for chain in self.chains}
        columns = range(0 if quantised else len(laws) - 1, len(laws))
        independent = [column for column in columns if column not in walked]
        # By [level, column]. A uniform number takes the value of the last edge that it reaches.
        self.values = np.zeros((max(map(len, laws)), self.shape[1]))
        self.edges = np.full(self.values.shape, np.inf)
        for column in independent:
            law = laws[column]
            self.values[: len(law), column] = law.values
            self.edges[: len(law), column] = _edges(law.probabilities)
        neighbours = groupby(enumerate(independent), lambda at: (at[1] - at[0], laws[at[1]]))
        runs = [[column for _, column in run] for _, run in neighbours]
        self._runs = [
            (slice(run[0], run[-1] + 1), self.edges[1:, run[0]].copy(), laws[run[0]].values)
            for run in runs
        ]

    def draw(self, rng: np.random.Generator, episodes: int) -> Floats:
        """An array of shape (episodes, rows, 1 + 4 N)."""
        draws = rng.random((episodes, *self.shape))
        for columns, edges, values in self._runs:
            block = draws[..., columns]
            block[...] = values.take(edges.searchsorted(block, "right"))
        if self._means is not None:
            block = draws[..., : len(self._means)]
            block[...] = -self._means * np.log1p(-block)
        for chain in self.chains:
            _walk(chain, draws[..., chain.column])
        return self.finished(draws)

    def finished(self, draws: Floats) -> Floats:
        """With a shared harvest copied to all users, and no detector draws in the edge."""
        draws[self._unused] = 0
        for column in self._copies:
            draws[..., column] = draws[..., column - 1]
        return draws


def require_plain(scenario: Scenario) -> None:
    """The unquantised env has none of the model's extensions."""
    if used := scenario.extensions:
        raise ValueError(
            "quantised = False draws every slot and user independently, up to a last slot, so it "
            f"cannot follow this scenario's {', '.join(used)}; use the quantised env"
        )


def _chains(scenario: Scenario) -> list[Chain]:
    users, chains = scenario.n_users, []
    laws = scenario.per_user("g") + scenario.per_user("h") + scenario.harvest_sources
    for column, law in enumerate(laws):
        if law.transitions is not None:
            edges = _edges(np.vstack([law.transitions, law.probabilities]))
            chains.append(Chain(column, -(column >= 2 * users), law.values.copy(), edges))
    if scenario.pu_correlation:
        active = activity_after(Rules.of(scenario), np.array([0, 1, scenario.pu_activity]))
        edges = _edges(np.column_stack([1 - active, active]))
        chains.append(Chain(3 * users, -1, np.arange(2.0), edges))
    return chains


def _edges(chances: Floats) -> Floats:
    """Where each level starts on [0, 1). Rounding never opens a way to an impossible one."""
    edges = np.zeros(chances.shape)
    edges[..., 1:] = np.cumsum(chances[..., :-1], axis=-1)
    return np.where(np.cumsum(chances[..., ::-1], axis=-1)[..., ::-1] > 0, edges, np.inf)


def _walk(chain: Chain, uniforms: Floats) -> None:
    edges = chain.edges.tolist()
    for episode in uniforms:
        numbers, level = episode.tolist(), -1
        for row in range(chain.first_row, len(numbers) + chain.first_row):
            numbers[row] = level = bisect_right(edges[level], numbers[row]) - 1
        episode[:] = chain.values[numbers]
