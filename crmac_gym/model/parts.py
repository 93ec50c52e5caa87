"""The parts of the state and of the action, each declared once and in order.

Spaces, offsets, the envs' inputs to formulas, the solver's axes and its size estimates all follow
from these lists. A part has one *entry* for each user, or one in all if it is shared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from itertools import accumulate

import numpy as np

from crmac_gym.levels import Levels
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Floats

# The parts that formulas cannot read. No declared name can be the same as these.
CLOCK, LAST_HARVEST, LAST_PU = "slots left", "last harvest", "last PU"
_BASIC = (CLOCK, "g", "h", "b", "q", LAST_HARVEST, LAST_PU, "tau", "asked_mw")


class Kind(Enum):
    """How a part gets its value."""

    CLOCK = auto()  # it counts down
    DRAWN = auto()  # from the slot's draws, whatever the agent does
    CARRIED = auto()  # from what the last slot left, by its `rule`
    REMEMBERED = auto()  # it shows what the last slot drew or found
    CHOSEN = auto()  # by the agent
    EVENT = auto()  # it is drawn within the slot, and belongs to neither state nor action


@dataclass(frozen=True)
class Part:
    """A named part of the state or the action.

    A `"multidiscrete"` space shows the number of each entry's value, and a box observation the
    value over `scale`. The values are those of `distributions`, or `listed`, or else 0, 1, 2, ….

    Attributes:
        name: What formulas call it.
        kind: How it gets its value.
        field: The scenario's field that brings it in or sets its size, for messages.
        sizes: How many values each entry takes.
        shared: Whether one entry stands for all users.
        distributions: That of each entry, if it is random.
        listed: The values to choose from.
        initial: Each entry's first value, if it is carried.
        rule: The name in `SlotValues` of what a slot leaves in it, if it is carried.
        arrivals: The distribution of what each entry then gains, up to its largest value.
    """

    name: str
    kind: Kind
    field: str
    sizes: tuple[int, ...]
    shared: bool = False
    distributions: tuple[Levels, ...] = ()
    listed: tuple[float, ...] = ()
    initial: tuple[int, ...] = ()
    rule: str = ""
    arrivals: tuple[Levels, ...] = ()

    @classmethod
    def random(
        cls, name: str, kind: Kind, field: str, sources: tuple[Levels, ...], shared: bool = False
    ) -> Part:
        return cls(name, kind, field, tuple(map(len, sources)), shared, sources)

    @classmethod
    def carried(
        cls,
        name: str,
        field: str,
        largest: int,
        initial: tuple[int, ...],
        rule: str,
        shared: bool = False,
        arrivals: tuple[Levels, ...] = (),
    ) -> Part:
        """A whole number from 0 to `largest`, with an entry for each of `initial`."""
        sizes = (largest + 1,) * len(initial)
        return cls(
            name, Kind.CARRIED, field, sizes, shared, initial=initial, rule=rule, arrivals=arrivals
        )

    @classmethod
    def chosen(
        cls, name: str, field: str, listed: tuple[float, ...], users: int, shared: bool = False
    ) -> Part:
        sizes = (len(listed),) * (1 if shared else users)
        return cls(name, Kind.CHOSEN, field, sizes, shared, listed=listed)

    @property
    def width(self) -> int:
        """The number of its entries."""
        return len(self.sizes)

    @property
    def count(self) -> int:
        """The number of values that its entries can take together."""
        return math.prod(self.sizes)

    @property
    def scale(self) -> float:
        """The largest value of any entry, or 1 if that is 0."""
        tops = [levels.values[-1] for levels in self.distributions]
        return float(max(tops or [size - 1 for size in self.sizes], default=0) or 1)

    @property
    def is_basic(self) -> bool:
        """Whether results have a field of their own for it. Any other part is shown by its name."""
        return self.name in _BASIC

    def values(self, entry: int) -> Floats:
        if self.distributions:
            return self.distributions[entry].values
        return np.array(self.listed or range(self.sizes[entry]), dtype=np.float64)


@lru_cache(maxsize=64)
def state_parts(scenario: Scenario) -> tuple[Part, ...]:
    """In the order of an observation. A part that the scenario lacks is left out."""
    clock = 1 if scenario.continuing else scenario.horizon + 1
    pu_states = (3 if scenario.pu_hidden else 2,) if scenario.pu_correlation else ()
    harvests, one_sun = scenario.shown_harvests, scenario.harvest_shared
    parts = [
        Part(CLOCK, Kind.CLOCK, "horizon", (clock,), shared=True),
        Part.random("g", Kind.DRAWN, "g", scenario.per_user("g")),
        Part.random("h", Kind.DRAWN, "h", scenario.per_user("h")),
        Part.carried("b", "battery_uj", scenario.capacity, scenario.initial_quanta, "_left"),
        Part.carried(
            "q",
            "queue_size",
            scenario.queue_size,
            scenario.initial_queues,
            "_backlog",
            arrivals=scenario.arrival_sources,
        ),
        Part.random(LAST_HARVEST, Kind.REMEMBERED, "harvest_uj", harvests, one_sun),
        Part(LAST_PU, Kind.REMEMBERED, "pu_correlation", pu_states, shared=True),
    ]
    for name, one in scenario.inputs.items():
        sources = scenario.input_sources(name)
        parts.append(Part.random(name, Kind.DRAWN, f"inputs.{name}", sources, one.shared))
    for name, variable in scenario.variables.items():
        field, initial = f"variables.{name}", scenario.initial_values(name)
        parts.append(
            Part.carried(name, field, variable.max, initial, f"_next {name}", variable.shared)
        )
    return tuple(part for part in parts if part.width)


@lru_cache(maxsize=64)
def action_parts(scenario: Scenario) -> tuple[Part, ...]:
    """In the order of an action. The first power stands for sitting out."""
    users = scenario.n_users
    return (
        Part.chosen("tau", "sensing_times_ms", scenario.sensing_times_ms, users, shared=True),
        Part.chosen("asked_mw", "powers_mw", (0.0, *scenario.powers_mw), users),
        *(
            Part.chosen(name, f"choices.{name}", x.values, users, x.shared)
            for name, x in scenario.choices.items()
        ),
    )


def event_parts(scenario: Scenario) -> tuple[Part, ...]:
    return tuple(
        Part(
            name,
            Kind.EVENT,
            f"events.{name}",
            (2,) * (1 if x.shared else scenario.n_users),
            x.shared,
        )
        for name, x in scenario.events.items()
    )


def drawn_parts(scenario: Scenario) -> tuple[Part, ...]:
    return tuple(part for part in state_parts(scenario) if part.kind is Kind.DRAWN)


def carried_parts(scenario: Scenario) -> tuple[Part, ...]:
    """All but the batteries, which have built-in rules. Only formulas move these."""
    return tuple(x for x in state_parts(scenario) if x.kind is Kind.CARRIED and x.name != "b")


def further_parts(scenario: Scenario) -> tuple[Part, ...]:
    """The parts of the state, and then of the action, that are shown by their names."""
    return tuple(x for x in (*state_parts(scenario), *action_parts(scenario)) if not x.is_basic)


def slices_of(parts: Sequence[Part], first: int = 0) -> dict[str, slice]:
    """Where each part lies, if their entries stand side by side."""
    starts = accumulate((part.width for part in parts), initial=first)
    return {x.name: slice(at, at + x.width) for x, at in zip(parts, starts, strict=False)}


def indices_of(parts: Sequence[Part], first: int = 0) -> dict[str, slice | int]:
    """Like `slices_of`, but a shared part has an index, which leaves no axis for the users."""
    slices = slices_of(parts, first)
    return {x.name: slices[x.name].start if x.shared else slices[x.name] for x in parts}


def sizes_of(parts: Sequence[Part]) -> tuple[int, ...]:
    return tuple(size for part in parts for size in part.sizes)


def owners_of(parts: Sequence[Part]) -> list[int | None]:
    """The user of each entry, or None if it is shared."""
    return [None if part.shared else user for part in parts for user in range(part.width)]
