"""The inputs from which `SlotValues` works out all else about a slot.

They are each part of the state under its own name, with the batteries in quanta, and the names
below. One that starts with an underscore is not open to formulas.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.parts import state_parts
from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Ints

# The columns of an `ActionTable` that follow from the sensing time.
BY_SENSING_TIME = {"_time_ms": "time_ms", "_airtime_ms": "airtime_ms", "_sensing": "sensing"}
# `_planned` is what a user sends if the channel is found free. `pu` and `busy` are for the slot.
_PER_USER = ("a", "_planned", "_arrivals", "_harvest_uj", "_harvest_overflow")


@lru_cache(maxsize=64)
def per_user_inputs(scenario: Scenario) -> frozenset[str]:
    return frozenset([*_PER_USER, *(x.name for x in state_parts(scenario) if not x.shared)])


class SlotInputs:
    """Gives each input of some slots, by [slot] or [user, slot].

    `tau` has each slot's row of the action table, and `given` whatever does not follow from that.
    """

    def __init__(self, action_table: ActionTable, tau: Ints, given: Mapping[str, Array]) -> None:
        self._action_table, self._tau, self.given = action_table, tau, dict(given)
        self.count = len(tau)

    def __call__(self, name: str) -> Array:
        if name in BY_SENSING_TIME:
            return np.asarray(getattr(self._action_table, BY_SENSING_TIME[name])).take(self._tau)
        return self.given[name]
