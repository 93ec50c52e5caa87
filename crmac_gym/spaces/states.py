"""What the controller knows at the start of a slot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.levels import Levels
from crmac_gym.support.arrays import Floats, Ints


@dataclass(frozen=True)
class States:
    """A batch of states, one to a row: [slots left, g_1 … g_N, h_1 … h_N, b_1 … b_N in quanta].

    The properties are views, so writing to them changes the batch.
    """

    rows: Floats

    @classmethod
    def of(cls, slots_left: ArrayLike, g: Floats, h: Floats, battery: ArrayLike) -> States:
        states = cls(np.empty((len(g), 1 + 3 * g.shape[1])))
        states.slots_left[:], states.battery[:] = slots_left, battery
        states.g[:], states.h[:] = g, h
        return states

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_users(self) -> int:
        return int(self.rows.shape[1] // 3)

    @property
    def slots_left(self) -> Floats:
        return self.rows[:, 0]

    @property
    def g(self) -> Floats:
        return self.rows[:, 1 : 1 + self.n_users]

    @property
    def h(self) -> Floats:
        return self.rows[:, 1 + self.n_users : -self.n_users]

    @property
    def battery(self) -> Floats:
        return self.rows[:, -self.n_users :]


def nearest_levels(laws: Sequence[Levels], gains: Floats) -> Ints:
    """Level indices for gains with one column to a law."""
    return np.stack([law.nearest(gains[..., i]) for i, law in enumerate(laws)], axis=-1)


def level_values(laws: Sequence[Levels], levels: Ints) -> Floats:
    """Gains for level indices with one column to a law."""
    return np.stack([law.values[levels[..., i]] for i, law in enumerate(laws)], axis=-1)
