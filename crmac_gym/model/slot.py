"""What happened in a slot, in the names and units that formulas and `last_slot` use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from crmac_gym.formulas.symbols import Symbol, as_written
from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawColumns
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of
from crmac_gym.support.arrays import Array, Floats, Ints

PER_USER_INPUTS = ("a", "planned", "battery", "g", "h")
PER_SLOT_INPUTS = ("time_ms", "airtime_ms", "sensing", "pu", "busy")


class NoSlotError(ResetNeeded, AttributeError):
    """As an `AttributeError`, it lets an env be inspected before its first step."""

    def __str__(self) -> str:
        return "There is no last_slot, as none has been played since the reset; call step() first."


class Slot(NamedTuple):
    """One slot, or many on a leading axis. Up to `overflow`, the last axis is the users."""

    p: Floats  # the true power in mW, which is 0 if the channel is found busy
    a: Floats  # 1 if the user is active
    g: Floats
    h: Floats
    b: Floats  # the battery at the slot's start, in µJ
    spent: Floats  # on sensing and sending, in µJ
    overflow: Floats  # the harvest lost to a full battery, in µJ
    tau: Floats  # in ms
    w: Floats  # the share of the slot that is left for sending
    pu: Floats  # 1 if the PU is on air
    busy: Floats  # 1 if the channel is found busy

    def row(self, index: int) -> Slot:
        return Slot(*(values[index] for values in self))


class PlannedSlots(NamedTuple):
    """Slots before their sensing decisions, by [slot] or [user, slot]. Energies are in quanta."""

    action_table: ActionTable
    tau: Ints  # a row of the action table
    a: Array  # whether the user is active
    planned: Array  # what it sends if the channel is found free
    g: Floats
    h: Floats
    battery: Array | None = None  # at the slot's start; only what reads `b` needs it

    def input(self, name: str) -> Array:
        """The values of one of the inputs, other than `pu` and `busy`."""
        if name in PER_USER_INPUTS:
            return np.asarray(getattr(self, name))
        return np.asarray(getattr(self.action_table, name)).take(self.tau)

    def inputs_with(self, further: Mapping[str, Array]) -> Callable[[str], Array]:
        """`input`, for these `further` names too."""
        return lambda name: further[name] if name in further else self.input(name)


class SlotValues(dict[str, Any]):
    """The value of each name that a formula may use, worked out from the inputs when it is read.

    `input_of` gives the names in `PER_USER_INPUTS` and `PER_SLOT_INPUTS`, as arrays or as symbols,
    but for those that are `known`.
    """

    def __init__(
        self,
        scenario: ScenarioFields,
        input_of: Callable[[str], Array | Symbol],
        **known: Array | float,
    ) -> None:
        super().__init__(known)
        self._scenario, self._input_of = scenario, input_of

    def __missing__(self, name: str) -> Any:
        quantum_uj = self._scenario.quantum_uj
        match name:
            case "tau":
                value = as_written(self["time_ms"])
            case "w":
                value = as_written(self["airtime_ms"] / self._scenario.slot_ms)
            case "free":
                value = 1.0 - self["busy"]
            case "spent_quanta":
                value = self["sensing"] * self["a"] + self["planned"] * self["free"]
            case "p":
                value = as_written(self["planned"] * quantum_uj / self["airtime_ms"])
                value = value * self["free"]
            case "spent":
                value = as_written(self["spent_quanta"] * quantum_uj)
            case "b":
                value = as_written(self["battery"] * quantum_uj)
            case "left_quanta":  # rounding never takes it below 0
                value = np.maximum(self["battery"] - self["spent_quanta"], 0)
            case _ if name in type(self._scenario).model_fields and name not in PER_USER_INPUTS:
                value = constants_of(self._scenario)[name]
            case _:
                value = self._input_of(name)
        return self.setdefault(name, value)

    def as_slot(self, overflow: Floats) -> Slot:
        """For arrays, given the quanta that each battery loses to overflow."""
        self["overflow"] = overflow * self._scenario.quantum_uj
        return Slot(*(np.array(self[name].T, dtype=np.float64) for name in Slot._fields))


def played_slots(
    slots: PlannedSlots, drawn: DrawColumns, busy: Array, battery_rule: BatteryRule
) -> Slot:
    """All that happened in some slots, given their draws and their sensing decisions."""
    values = SlotValues(battery_rule.scenario, slots.input, pu=drawn.pu_active, busy=busy)
    return values.as_slot(battery_rule.overflow(values["left_quanta"], drawn.harvest_uj.T))
