"""Where each part of a state lies in its row, and which values each entry takes.

Box and multidiscrete observations have the same entries in the same order. Other code asks the
layout where a part lies, so adding a part moves no offset anywhere else.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from crmac_gym.levels import Levels
from crmac_gym.scenario import Scenario


class Entry(NamedTuple):
    """One number of a state."""

    part: str
    user: int | None  # whose it is, or None if it is common to all
    size: int  # how many values it takes
    scale: float  # what a box observation divides it by
    levels: Levels | None = None  # the values that it takes; None if it is a count from 0


class Starts(NamedTuple):
    """The first entry of each part, in the form that kernels take."""

    slots_left: int
    g: int
    h: int
    battery: int
    queue: int
    harvest: int
    pu: int


class Layout:
    """A row is [slots left, g_1 … g_N, h_1 … h_N, b_1 … b_N, q_1 … q_N, last harvests…, PU].

    Each part is a slice of the row, which is empty if the scenario lacks that part.

    Attributes:
        slots_left: The index of the slots left. In a continuing task one slot is always left.
        g: The gains to the PU's receiver.
        h: The gains to the base station.
        battery: The batteries, in quanta.
        queue: The queues, in packets, if the scenario has them.
        harvest: The last harvests in µJ, if harvests have memory. A shared one has one entry.
        pu: The PU's last state, or the last sensing decision if it is hidden, if it has memory.
        gains: `g` and `h` together.
        stores: `battery` and `queue` together.
        memory: `harvest` and `pu` together.
        core: All but the slots left and the gains.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries, self.width = tuple(entries), len(entries)
        parts, start = {}, 0
        for name in Starts._fields:
            parts[name] = slice(start, start + sum(entry.part == name for entry in entries))
            start = parts[name].stop
        self.starts = Starts(*(part.start for part in parts.values()))
        self.slots_left = self.starts.slots_left
        self.g, self.h, self.battery = parts["g"], parts["h"], parts["battery"]
        self.queue, self.harvest, self.pu = parts["queue"], parts["harvest"], parts["pu"]
        self.gains = slice(self.g.start, self.h.stop)
        self.stores = slice(self.battery.start, self.queue.stop)
        self.memory = slice(self.harvest.start, self.pu.stop)
        self.core = slice(self.gains.stop, self.width)
        self.users = len(self.entries[self.battery])

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario) -> Layout:
        slots, full, users = decision_epochs(scenario), scenario.capacity, range(scenario.n_users)
        packets = scenario.queue_size
        entries = [
            Entry("slots_left", None, 1 if scenario.continuing else slots + 1, slots),
            *_levels_of("g", scenario.per_user("g")),
            *_levels_of("h", scenario.per_user("h")),
            *(Entry("battery", user, full + 1, full) for user in users),
            *(Entry("queue", user, packets + 1, packets) for user in users if packets),
            *_levels_of("harvest", scenario.shown_harvests, scenario.harvest_shared),
        ]
        if scenario.pu_correlation:
            states = 3 if scenario.pu_hidden else 2
            entries.append(Entry("pu", None, states, states - 1))
        return Layout(entries)

    def table_shape(self, places: Iterable[int]) -> tuple[int, ...]:
        """The axes of a table that is indexed by these entries of `"multidiscrete"` observations.

        Nobody acts after the last slot, so the slots' axis leaves that observation out.
        """
        slots = int(self.entries[self.slots_left].scale)
        return tuple(slots if at == self.slots_left else self.entries[at].size for at in places)

    def seen_by(self, user: int) -> list[int]:
        """The entries that are common or one user's own: [slots left, g, h, b, q, memory…]."""
        return [place for place, entry in enumerate(self.entries) if entry.user in (None, user)]

    def owned_by(self, user: int) -> list[int]:
        """The entries that go with a user when two users trade places."""
        return [place for place, entry in enumerate(self.entries) if entry.user == user]


def decision_epochs(scenario: Scenario) -> int:
    """How many slots a policy can tell apart: the slots left at an episode's start."""
    return 1 if scenario.continuing else scenario.horizon


def _levels_of(part: str, distributions: Sequence[Levels], shared: bool = False) -> list[Entry]:
    """All users' entries have one scale: the largest level among them."""
    scale = max((levels.values[-1] for levels in distributions), default=0) or 1.0
    return [
        Entry(part, None if shared else user, len(levels), scale, levels)
        for user, levels in enumerate(distributions)
    ]
