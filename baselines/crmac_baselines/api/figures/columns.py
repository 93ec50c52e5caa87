"""Names the entries of the state and of the action, and gives each its physical unit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from crmac_baselines.api.physical_units import PhysicalAction
from crmac_gym import Scenario
from crmac_gym.formulas.symbols import as_written
from crmac_gym.model.parts import CLOCK, LAST_HARVEST, LAST_PU, Part, action_parts, state_parts
from crmac_gym.support.arrays import Array, Floats

# A table's further columns, and the parameters of `plot_policy`, which takes columns as keywords.
_RESERVED = (
    *("slot", "probability", "randomised"),
    *("policy", "problem", "x", "y", "show", "ax", "deterministic", "limits"),
)


class _Quantity(NamedTuple):
    name: str
    words: str
    unit: str = ""


_STATE = {
    CLOCK: _Quantity("slot", "slot"),
    "g": _Quantity("g", "gain g"),
    "h": _Quantity("h", "gain h"),
    "b": _Quantity("battery_uj", "battery", "µJ"),
    "q": _Quantity("queue", "queue", "packets"),
    LAST_HARVEST: _Quantity("last_harvest_uj", "last harvest", "µJ"),
    LAST_PU: _Quantity("pu_was_active", "PU was on air", "0 or 1"),
}
_AGE = _Quantity("queue", "age", "slots")
_LAST_DECISION = _Quantity("last_decision", "last sensing decision", "0 none, 1 free, 2 busy")
_BELIEF = _Quantity("belief", "belief that the PU was on air")

# Each built-in part of the action has the columns of what is asked for, and of what comes of it.
# With each goes the field of `PhysicalAction` that holds it.
SENSING_TIME = "sensing_time_ms"
_ACTION = {
    "tau": [
        (_Quantity("tau_ms", "chosen τ", "ms"), "sensing_time_ms"),
        (_Quantity(SENSING_TIME, "sensing time", "ms"), "sensing_time_ms"),
    ],
    "asked_mw": [
        (_Quantity("active", "probability of sensing"), "active"),
        (_Quantity("asked_mw", "requested power", "mW"), "asked_mw"),
        (_Quantity("power_mw", "transmit power", "mW"), "sent_mw"),
    ],
}


class StateColumn(NamedTuple):
    label: str
    values: Array  # by the entry of a `"multidiscrete"` observation


class ActionColumn(NamedTuple):
    label: str
    source: str  # a declared choice, or a field of `PhysicalAction`
    declared: bool
    user: int | None

    def read(self, actions: PhysicalAction) -> Floats:
        found = actions.choices[self.source] if self.declared else getattr(actions, self.source)
        return np.asarray(found if self.user is None else found[:, self.user], dtype=np.float64)


class Columns:
    """The columns of one scenario by name. Those of `state` are in the order of an observation.

    `beliefs` are those of a controller for a hidden PU. They take the last decision's place.
    """

    def __init__(self, scenario: Scenario, beliefs: Floats | None = None) -> None:
        self.state: dict[str, StateColumn] = {}
        self.action: dict[str, ActionColumn] = {}
        for part in (x for x in action_parts(scenario) if x.is_basic):
            for quantity, source in _ACTION[part.name]:
                for name, label, user in _entries(part, quantity):
                    self.action[name] = ActionColumn(label, source, False, user)
        # Declared parts come last in both lists, so the built-in names are taken first.
        for part in state_parts(scenario):
            quantity = self._quantity(part, scenario, beliefs)
            for name, label, user in _entries(part, quantity):
                self.state[name] = StateColumn(label, _values(part, user or 0, scenario, beliefs))
        for part in (x for x in action_parts(scenario) if not x.is_basic):
            for name, label, user in _entries(part, self._declared(part)):
                self.action[name] = ActionColumn(label, part.name, True, user)
        self._continuing = scenario.continuing

    @property
    def shown(self) -> Sequence[str]:
        """The state's columns that users see. A continuing task counts no slots."""
        return [name for name in self.state if not (self._continuing and name == "slot")]

    def _quantity(self, part: Part, scenario: Scenario, beliefs: Floats | None) -> _Quantity:
        if part.name == LAST_PU and scenario.pu_hidden:
            return _LAST_DECISION if beliefs is None else _BELIEF
        if part.name == "q" and scenario.queue_is_age:
            return _AGE
        return _STATE[part.name] if part.is_basic else self._declared(part)

    def _declared(self, part: Part) -> _Quantity:
        """Its unit is known only to its author. If its name is taken, it goes by its field."""
        plain, taken = _Quantity(part.name, part.name), {*self.state, *self.action, *_RESERVED}
        clashes = any(name in taken for name, *_ in _entries(part, plain))
        return plain._replace(name=part.field) if clashes else plain


def _entries(part: Part, quantity: _Quantity) -> Iterator[tuple[str, str, int | None]]:
    """Each entry's name, label and user."""
    name, words, unit = quantity
    unit = f" ({unit})" if unit else ""
    if part.shared:
        yield name, words + unit, None
        return
    for user in range(part.width):
        yield f"{name}_{user + 1}", f"{words} of user {user + 1}{unit}", user


def _values(part: Part, entry: int, scenario: Scenario, beliefs: Floats | None) -> Array:
    if part.name == CLOCK:  # nobody acts after the last slot
        return np.arange(int(part.scale))
    if part.name == LAST_PU and beliefs is not None:
        return beliefs
    if part.name == "b":
        return np.asarray(as_written(part.values(entry) * scenario.quantum_uj))
    return part.values(entry) if part.distributions else np.arange(part.sizes[entry])
