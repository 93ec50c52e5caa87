"""Draws random episodes from a scenario's distributions, as rows that `DrawLayout` describes."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from crmac_gym.levels import Levels
from crmac_gym.model.draws import DrawLayout, has_edge
from crmac_gym.model.parts import drawn_parts
from crmac_gym.model.rules import Rules, activity_after
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import DECLARED_FIELDS, EFFECT_FIELDS
from crmac_gym.support.arrays import Floats


class Chain(NamedTuple):
    """How one column of uniform numbers becomes a walk on its levels."""

    column: int
    first_row: int
    values: Floats
    edges: Floats  # [last level, level]; the last row is the stationary distribution's


class Known(NamedTuple):
    """Each episode's value in one row of a column. A chain walks on from there."""

    row: int
    values: Floats


class Sampler:
    """Turns uniform numbers into draws, by each column's inverse distribution function.

    Episodes are drawn one after another, so a seed's k-th episode is the same in any batch size.
    `rows` sets another length than the scenario's own.
    """

    def __init__(self, scenario: Scenario, quantised: bool, rows: int | None = None) -> None:
        if not quantised:
            require_plain(scenario)
        layout, activity = DrawLayout.of(scenario), scenario.pu_activity
        distributions = _distributions(scenario, layout)
        self._exponential = [] if quantised else list(distributions)
        self._means = np.array([distributions[column].mean for column in self._exponential])
        distributions[layout.pu_active] = Levels([0, 1], [1 - activity, activity])
        distributions |= dict(enumerate(scenario.arrival_sources, layout.arrivals.start))
        self.shape = (rows or scenario.horizon + has_edge(scenario), layout.width)
        self._copies = range(layout.width)[layout.harvest_uj][len(scenario.harvest_sources) :]
        self._unused = np.s_[:, self.shape[0] - has_edge(scenario) :, layout.of_a_played_slot]
        self.chains = _chains(scenario, layout)
        drawn_otherwise = {*self._exponential, *(chain.column for chain in self.chains)}
        independent = sorted(distributions.keys() - drawn_otherwise)
        # By [level, column]. A uniform number takes the value of the last edge that it reaches.
        self.values = np.zeros((max(map(len, distributions.values())), layout.width))
        self.edges = np.full(self.values.shape, np.inf)
        for column in independent:
            levels = distributions[column]
            self.values[: len(levels), column] = levels.values
            self.edges[: len(levels), column] = _edges(levels.probabilities)
        # Neighbouring columns with one distribution are drawn together.
        runs = groupby(enumerate(independent), lambda at: (at[1] - at[0], distributions[at[1]]))
        self._runs = []
        for (_, levels), run in runs:
            columns = [column for _, column in run]
            edges = self.edges[1:, columns[0]].copy()
            self._runs.append((slice(columns[0], columns[-1] + 1), edges, levels.values))

    def draw(
        self, rng: np.random.Generator, episodes: int, known: Mapping[int, Known] | None = None
    ) -> Floats:
        """An array of shape (episodes, rows, columns). `known` goes by the column."""
        draws, known = rng.random((episodes, *self.shape)), known or {}
        for columns, edges, values in self._runs:
            block = draws[..., columns]
            block[...] = values.take(edges.searchsorted(block, "right"))
        if self._exponential:
            draws[..., self._exponential] = -self._means * np.log1p(-draws[..., self._exponential])
        for chain in self.chains:
            _walk(chain, draws[..., chain.column], known.get(chain.column))
        for column, (row, values) in known.items():
            draws[:, row, column] = values
        return self.finished(draws)

    def finished(self, draws: Floats) -> Floats:
        """With a shared harvest copied to all users, and 0 in the columns that the edge lacks."""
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
    if used := scenario.own_rules(["queue_size", *EFFECT_FIELDS, *DECLARED_FIELDS]):
        raise ValueError(
            f"quantised = False does not cover this scenario's {', '.join(used)}; "
            "use the quantised env"
        )


def _distributions(scenario: Scenario, layout: DrawLayout) -> dict[int, Levels]:
    """The distribution in each column of gains, inputs or harvests."""
    harvests = enumerate(scenario.per_user("harvest_uj"), layout.harvest_uj.start)
    return _of_the_state(scenario, layout) | dict(harvests)


def _of_the_state(scenario: Scenario, layout: DrawLayout) -> dict[int, Levels]:
    parts = drawn_parts(scenario)
    sources = [levels for part in parts for levels in part.distributions]
    return dict(zip(layout.columns_of(parts), sources, strict=True))


def _chains(scenario: Scenario, layout: DrawLayout) -> list[Chain]:
    chains = []
    harvests = dict(enumerate(scenario.harvest_sources, layout.harvest_uj.start))
    for first_row, distributions in ((0, _of_the_state(scenario, layout)), (-1, harvests)):
        for column, levels in distributions.items():
            if levels.transitions is not None:
                edges = _edges(np.vstack([levels.transitions, levels.probabilities]))
                chains.append(Chain(column, first_row, levels.values.copy(), edges))
    if scenario.pu_correlation:
        active = activity_after(Rules.of(scenario), np.array([0, 1, scenario.pu_activity]))
        edges = _edges(np.column_stack([1 - active, active]))
        chains.append(Chain(layout.pu_active, -1, np.arange(2.0), edges))
    return chains


def _edges(probabilities: Floats) -> Floats:
    """Where each level starts on [0, 1). Rounding never opens a way to an impossible one."""
    edges = np.zeros(probabilities.shape)
    edges[..., 1:] = np.cumsum(probabilities[..., :-1], axis=-1)
    return np.where(np.cumsum(probabilities[..., ::-1], axis=-1)[..., ::-1] > 0, edges, np.inf)


def _walk(chain: Chain, uniforms: Floats, known: Known | None) -> None:
    edges, rows = chain.edges.tolist(), range(chain.first_row, uniforms.shape[1] + chain.first_row)
    starts = [-1] * len(uniforms)
    if known is not None:
        rows = range(known.row + 1, rows.stop)
        starts = chain.values.searchsorted(known.values).tolist()
    for episode, start in zip(uniforms, starts, strict=True):
        numbers, level = episode.tolist(), start
        levels = [level] * len(numbers)  # before a known row, the chain stood still
        for row in rows:
            levels[row] = level = bisect_right(edges[level], numbers[row]) - 1
        episode[:] = chain.values[levels]
