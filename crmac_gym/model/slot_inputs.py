"""The inputs from which `SlotValues` works out all else about a slot.

They are each part of the state and each choice under its own name, with the batteries in quanta,
and the names below. One that starts with an underscore is not open to formulas.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import action_parts, event_parts, indices_of, state_parts
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Ints

# The columns of an `ActionTable` that follow from the sensing time, and from it and each user's u.
BY_SENSING_TIME = {"_time_ms": "time_ms", "_airtime_ms": "airtime_ms", "_sensing": "sensing"}
BY_REQUEST = {"asked_mw": "power_mw", "_request": "request"}
# `_planned` is what a user sends if the channel is found free. `pu` and `busy` are for the slot.
_PER_USER = ("_u", *BY_REQUEST, "a", "_planned", "_arrivals", "_harvest_uj", "_harvest_overflow")


def draw_of(event: str) -> str:
    """The input that holds an event's uniform numbers."""
    return f"_draw {event}"


@lru_cache(maxsize=64)
def per_user_inputs(scenario: Scenario) -> frozenset[str]:
    parts = [x.name for x in (*state_parts(scenario), *action_parts(scenario)) if not x.shared]
    draws = [draw_of(event.name) for event in event_parts(scenario) if not event.shared]
    return frozenset([*_PER_USER, *parts, *draws])


class ActionReader:
    """Reads the inputs that follow from one scenario's actions."""

    def __init__(self, scenario: Scenario) -> None:
        parts = action_parts(scenario)
        self._entries = indices_of(parts)
        self._choices = {part.name: part.values(0) for part in parts if not part.is_basic}

    def read(self, name: str, action_table: ActionTable, actions: Ints) -> Array:
        """`actions` is by [entry, slot]."""
        tau, u = actions[self._entries["tau"]], actions[self._entries["asked_mw"]]
        if name in BY_SENSING_TIME:
            return np.asarray(getattr(action_table, BY_SENSING_TIME[name])).take(tau)
        if name in BY_REQUEST:
            table = np.asarray(getattr(action_table, BY_REQUEST[name]))
            return np.asarray(table.take(tau * table.shape[1] + u))
        return u if name == "_u" else self._choices[name].take(actions[self._entries[name]])


class SlotInputs:
    """Gives each input of some slots, by [slot] or [user, slot].

    `actions` is by [entry, slot], and `given` has whatever does not follow from them.
    """

    def __init__(
        self,
        reader: ActionReader,
        action_table: ActionTable,
        actions: Ints,
        given: Mapping[str, Array],
    ) -> None:
        self._reader, self._action_table, self._actions = reader, action_table, actions
        self.given, self.count = dict(given), actions.shape[1]

    def __call__(self, name: str) -> Array:
        if name in self.given:
            return self.given[name]
        return self._reader.read(name, self._action_table, self._actions)
