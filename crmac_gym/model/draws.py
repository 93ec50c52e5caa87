"""Where each random quantity lies among the columns of an episode's draws.

*Draws* are all the randomness of an episode as one array, with a row for each slot. With memory,
or no last slot, one more row closes the episode into a ring. This *edge* holds the gains after the
last slot, and the harvest and PU before the first, which are then at row −1.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Floats


class DrawColumns(NamedTuple):
    """Views of the parts of some draws. All but `pu_active` have the users on their last axis."""

    g: Floats
    h: Floats
    harvest_uj: Floats
    pu_active: Array
    detector_draws: Floats
    arrivals: Floats  # its last axis is empty if there are no queues


class DrawStarts(NamedTuple):
    """The first column of each part, in the form that the slot's rules and kernels take."""

    g: int
    h: int
    harvest_uj: int
    pu_active: int
    detector_draws: int
    arrivals: int


class DrawLayout:
    """A row is [g…, h…, harvest…, PU, detector draws…, arrivals…]. Each part is a slice of it."""

    def __init__(self, users: int, queues: bool = False) -> None:
        self.users = users
        bounds = list(
            accumulate([users, users, users, 1, users, users if queues else 0], initial=0)
        )
        self.g, self.h, self.harvest_uj, pu, self.detector_draws, self.arrivals = (
            slice(*pair) for pair in pairwise(bounds)
        )
        self.pu_active = pu.start  # one column, so an index
        self.gains = slice(self.g.start, self.h.stop)
        self.starts, self.width = DrawStarts(*bounds[:-1]), bounds[-1]
        # The columns of each of a slot's inputs. That of a shared one is an index.
        self.inputs: dict[str, slice | int] = {
            "g": self.g,
            "h": self.h,
            "pu": self.pu_active,
            "_harvest_uj": self.harvest_uj,
            "_arrivals": self.arrivals,
        }

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario) -> DrawLayout:
        return DrawLayout(scenario.n_users, queues=scenario.queue_size > 0)

    @classmethod
    def of_width(cls, width: int) -> DrawLayout:
        """For a user's own draws, which come without a scenario. They hold no arrivals."""
        return cls(users=(width - 1) // 4)

    def columns_of(self, name: str) -> list[int]:
        """Those of one of `inputs`."""
        columns = range(self.width)[self.inputs[name]]
        return [columns] if isinstance(columns, int) else list(columns)

    def split(self, draws: Floats) -> DrawColumns:
        """For any leading axes."""
        return DrawColumns(*(draws[..., getattr(self, part)] for part in DrawColumns._fields))


def has_edge(scenario: Scenario) -> bool:
    return bool(scenario.memory) or scenario.continuing
