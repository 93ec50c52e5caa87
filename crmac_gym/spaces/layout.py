"""Where each part of a state lies in its row, and which values each entry takes.

Box and multidiscrete observations have the same entries in the same order. Other code asks the
layout where a part lies, so adding a part moves no offset anywhere else.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from crmac_gym.levels import Levels
from crmac_gym.model.parts import (
    CLOCK,
    LAST_HARVEST,
    LAST_PU,
    Kind,
    Part,
    slices_of,
    state_parts,
)
from crmac_gym.scenario import Scenario

_OLDER_NAMES = {
    "slots_left": (CLOCK, Kind.CLOCK),
    "g": ("g", Kind.DRAWN),
    "h": ("h", Kind.DRAWN),
    "battery": ("b", Kind.CARRIED),
    "queue": ("q", Kind.CARRIED),
    "harvest": (LAST_HARVEST, Kind.REMEMBERED),
    "pu": (LAST_PU, Kind.REMEMBERED),
}


class Entry(NamedTuple):
    """One number of a state."""

    part: str
    user: int | None  # whose it is, or None if it is common to all
    size: int  # how many values it takes
    scale: float  # what a box observation divides it by
    levels: Levels | None = None  # the values that it takes; None if it is a count from 0


class Layout:
    """A row holds the entries of `parts`, side by side.

    Attributes:
        where: The slice of the row that each part takes, by its name.
        slots_left: The index of the slots left. In a continuing task one slot is always left.
        g: The slice of the gains to the PU's receiver. Like those below, it is empty if the
            scenario lacks that part.
        h: The gains to the base station.
        battery: The batteries, in quanta.
        queue: The queues, in packets.
        harvest: The last harvests in µJ, if harvests have memory. A shared one has one entry.
        pu: The PU's last state, or the last sensing decision if it is hidden, if it has memory.
        gains: `g` and `h` together.
        stores: `battery` and `queue` together.
        memory: `harvest` and `pu` together.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts, self.where = tuple(parts), slices_of(parts)
        self.entries = tuple(entry for part in parts for entry in _entries_of(part))
        self.width, self.slots_left = len(self.entries), self.where[CLOCK].start
        self.g, self.h, self.battery = self._span("g"), self._span("h"), self._span("b")
        self.queue, self.harvest = self._span("q"), self._span(LAST_HARVEST)
        self.pu, self.memory = self._span(LAST_PU), self._span(LAST_HARVEST, LAST_PU)
        self.gains, self.stores = self._span("g", "h"), self._span("b", "q")
        self.users = len(self.entries[self.battery])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "parts" in state else vars(Layout.of_older(state["entries"])))

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario) -> Layout:
        return Layout(state_parts(scenario))

    @staticmethod
    def of_older(entries: Sequence[Entry]) -> Layout:
        """From an older pickle's entries. It serves a codec, which needs no rules."""
        parts = []
        for name, group in groupby(entries, lambda entry: entry.part):
            _, users, sizes, _, levels = zip(*group, strict=True)
            sources = () if levels[0] is None else levels
            parts.append(Part(*_OLDER_NAMES[name], "", sizes, users[0] is None, sources))
        return Layout(parts)

    def places_of(self, parts: Iterable[Part]) -> list[int]:
        """The entries of these parts, in their order."""
        return [place for part in parts for place in range(self.width)[self.where[part.name]]]

    def first_row(self) -> list[float]:
        """The state at an episode's start, with 0 for all that is random."""
        row = [float(value) for x in self.parts for value in x.initial or (0,) * x.width]
        row[self.slots_left] = self.entries[self.slots_left].scale
        return row

    def table_shape(self, places: Iterable[int]) -> tuple[int, ...]:
        """The axes of a table that is indexed by these entries of `"multidiscrete"` observations.

        Nobody acts after the last slot, so the slots' axis leaves that observation out.
        """
        slots = int(self.entries[self.slots_left].scale)
        return tuple(slots if at == self.slots_left else self.entries[at].size for at in places)

    def seen_by(self, user: int) -> list[int]:
        """The entries that are common or one user's own."""
        return [place for place, entry in enumerate(self.entries) if entry.user in (None, user)]

    def owned_by(self, user: int) -> list[int]:
        """The entries that go with a user when two users trade places."""
        return [place for place, entry in enumerate(self.entries) if entry.user == user]

    def _span(self, *names: str) -> slice:
        """Over those of some neighbouring parts that the scenario has."""
        found = [self.where[name] for name in names if name in self.where]
        return slice(found[0].start, found[-1].stop) if found else slice(self.width, self.width)


def decision_epochs(scenario: Scenario) -> int:
    """How many slots a policy can tell apart: the slots left at an episode's start."""
    return 1 if scenario.continuing else scenario.horizon


def _entries_of(part: Part) -> list[Entry]:
    scale, sources = part.scale, part.distributions or (None,) * part.width
    return [
        Entry(part.name, None if part.shared else user, size, scale, levels)
        for user, (size, levels) in enumerate(zip(part.sizes, sources, strict=True))
    ]
