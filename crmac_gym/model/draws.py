"""Where each random quantity lies among the columns of an episode's draws.

*Draws* are all the randomness of an episode as one array, with a row for each slot. With memory,
or no last slot, one more row closes the episode into a ring. This *edge* holds the gains and inputs
after the last slot, and the harvest and PU before the first, which are then at row −1.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from crmac_gym.model.parts import Part, drawn_parts, event_parts, indices_of, sizes_of, slices_of
from crmac_gym.model.slot_inputs import draw_of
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
    """A row is [g…, h…, harvest…, PU, detector draws…, arrivals…, events…, further parts…].

    An event has a uniform number for each entry. The further parts are those of the state that are
    drawn, beside the gains. Each is a slice of the row.

    Attributes:
        events: The columns of each event, by its name.
        further: The columns of each further part, by its name.
        inputs: The columns of each of a slot's inputs. That of a shared one is an index.
    """

    def __init__(
        self,
        users: int,
        queues: bool = False,
        events: Sequence[Part] = (),
        further: Sequence[Part] = (),
    ) -> None:
        self.users = users
        widths = users, users, users, 1, users, users if queues else 0
        bounds = list(accumulate(widths, initial=0))
        self.g, self.h, self.harvest_uj, pu, self.detector_draws, self.arrivals = (
            slice(*pair) for pair in pairwise(bounds)
        )
        self.pu_active = pu.start  # one column, so an index
        self.gains, self.starts = slice(self.g.start, self.h.stop), DrawStarts(*bounds[:-1])
        after_events = bounds[-1] + len(sizes_of(events))
        self.events, self.further = slices_of(events, bounds[-1]), slices_of(further, after_events)
        self.of_a_played_slot = slice(self.detector_draws.start, after_events)  # the edge has none
        self.width = after_events + len(sizes_of(further))
        self.inputs: dict[str, slice | int] = {
            "g": self.g,
            "h": self.h,
            "pu": self.pu_active,
            "_harvest_uj": self.harvest_uj,
            "_arrivals": self.arrivals,
            **{draw_of(name): x for name, x in indices_of(events, bounds[-1]).items()},
            **indices_of(further, after_events),
        }

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario) -> DrawLayout:
        further = [part for part in drawn_parts(scenario) if not part.is_basic]
        return DrawLayout(scenario.n_users, scenario.queue_size > 0, event_parts(scenario), further)

    @classmethod
    def of_width(cls, width: int) -> DrawLayout:
        """For a user's own draws, which come without a scenario. They hold no arrivals."""
        return cls(users=(width - 1) // 4)

    def columns_of(self, parts: Iterable[Part]) -> list[int]:
        """Those of some parts of the state that are drawn, in their order."""
        slices = {"g": self.g, "h": self.h} | self.further
        return [column for part in parts for column in range(self.width)[slices[part.name]]]

    def split(self, draws: Floats) -> DrawColumns:
        """For any leading axes."""
        return DrawColumns(*(draws[..., getattr(self, part)] for part in DrawColumns._fields))


def has_edge(scenario: Scenario) -> bool:
    return bool(scenario.memory) or scenario.continuing
