"""States: what the controller knows at the start of a slot, in the model's own units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.levels import Levels
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class States:
    """A batch of states, one to a row. `Layout` describes each part.

    The properties are views, so writing to them changes the batch.
    """

    rows: Floats
    layout: Layout

    @classmethod
    def of(cls, layout: Layout, count: int, **parts: ArrayLike) -> States:
        """`count` states from their parts, named as in `Layout`. A part that is left out is 0."""
        rows = np.zeros((count, layout.width))
        for name, values in parts.items():
            rows[:, getattr(layout, name)] = values
        return cls(rows, layout)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Array) -> States:
        return States(self.rows[which], self.layout)

    def copy(self) -> States:
        return States(self.rows.copy(), self.layout)

    def part(self, name: str) -> Floats:
        """Any part of the state, by [state, entry]."""
        return self.rows[:, self.layout.where[name]]

    @property
    def n_users(self) -> int:
        return self.layout.users

    @property
    def slots_left(self) -> Floats:
        return self.rows[:, self.layout.slots_left]

    @property
    def g(self) -> Floats:
        return self.rows[:, self.layout.g]

    @property
    def h(self) -> Floats:
        return self.rows[:, self.layout.h]

    @property
    def battery(self) -> Floats:
        return self.rows[:, self.layout.battery]

    @property
    def queue(self) -> Floats:
        return self.rows[:, self.layout.queue]

    @property
    def harvest(self) -> Floats:
        return self.rows[:, self.layout.harvest]

    @property
    def pu(self) -> Floats:
        """By [state]. Only a PU with memory has this entry."""
        return self.rows[:, self.layout.pu.start]

    @property
    def memory(self) -> Floats:
        return self.rows[:, self.layout.memory]


def nearest_levels(distributions: Sequence[Levels], values: Floats) -> Ints:
    """Level indices, for values with one column for each distribution."""
    columns = [levels.nearest(values[..., i]) for i, levels in enumerate(distributions)]
    return np.stack(columns, axis=-1)


def level_values(distributions: Sequence[Levels], indices: Ints) -> Floats:
    """Values, for level indices with one column for each distribution."""
    columns = [levels.values[indices[..., i]] for i, levels in enumerate(distributions)]
    return np.stack(columns, axis=-1)
