"""What the controller knows at the start of a slot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.levels import Levels
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class States:
    """A batch of states, one to a row: [slots left, g_1 … g_N, h_1 … h_N, b_1 … b_N, memory…].

    Batteries are in quanta, and in a continuing task one slot is always left. `memory` is the
    scenario's `shown_harvests` in µJ, then the PU's last state or verdict if it has memory.
    The properties are views, so writing to them changes the batch.
    """

    rows: Floats
    n_users: int

    @classmethod
    def of(
        cls,
        slots_left: ArrayLike,
        g: Floats,
        h: Floats,
        battery: ArrayLike,
        memory: ArrayLike = (),
    ) -> States:
        count, users = g.shape
        states = cls(np.empty((count, 1 + 3 * users + np.shape(memory)[-1])), users)
        states.slots_left[:], states.battery[:], states.memory[:] = slots_left, battery, memory
        states.g[:], states.h[:] = g, h
        return states

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Array) -> States:
        return States(self.rows[which], self.n_users)

    def copy(self) -> States:
        return States(self.rows.copy(), self.n_users)

    @property
    def slots_left(self) -> Floats:
        return self.rows[:, 0]

    @property
    def g(self) -> Floats:
        return self.rows[:, 1 : 1 + self.n_users]

    @property
    def h(self) -> Floats:
        return self.rows[:, 1 + self.n_users : 1 + 2 * self.n_users]

    @property
    def battery(self) -> Floats:
        return self.rows[:, 1 + 2 * self.n_users : 1 + 3 * self.n_users]

    @property
    def memory(self) -> Floats:
        return self.rows[:, 1 + 3 * self.n_users :]


def stages(scenario: Scenario) -> int:
    """How many slots a policy can tell apart: the slots left at an episode's start."""
    return 1 if scenario.continuing else scenario.horizon


def nearest_levels(laws: Sequence[Levels], values: Floats) -> Ints:
    """Level indices for values with one column to a law."""
    return np.stack([law.nearest(values[..., i]) for i, law in enumerate(laws)], axis=-1)


def level_values(laws: Sequence[Levels], levels: Ints) -> Floats:
    """Values for level indices with one column to a law."""
    return np.stack([law.values[levels[..., i]] for i, law in enumerate(laws)], axis=-1)
