"""What happened in a slot, in the names and units that formulas use."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from crmac_gym.scenario import Scenario
from crmac_gym.scenario.quanta import as_written
from crmac_gym.support.arrays import Array, Floats, Ints


class NoSlotError(ResetNeeded, AttributeError):
    """As an `AttributeError`, it lets an env be inspected before its first step."""

    def __str__(self) -> str:
        return "There is no last_slot, as none has been played since the reset; call step() first."


class Attempts(NamedTuple):
    """Slots up to their verdicts, by [slot] or [user, slot]. Energies are in quanta."""

    action_table: Any
    tau: Ints  # a row of the action table
    part: Array
    planned: Array  # what is sent if the channel is found free
    g: Floats
    h: Floats


class Outcomes(dict[str, Any]):
    """The value of each name in attempts that end with `pu` and `busy`, worked out when read."""

    def __init__(self, scenario: Scenario, attempts: Attempts, pu: Any, busy: Any) -> None:
        super().__init__(g=attempts.g, h=attempts.h, pu=1.0 * pu, busy=1.0 * busy)
        self._scenario, self._attempts = scenario, attempts

    def __missing__(self, name: str) -> Any:
        scenario, (action_table, tau, part, planned, *_) = self._scenario, self._attempts
        airtime_ms = np.asarray(action_table.airtime_ms)
        match name:
            case "a":
                value = 1.0 * part
            case "tau":
                value = as_written(sensing_times(scenario, airtime_ms))[tau]
            case "w":
                value = as_written(airtime_ms / scenario.slot_ms)[tau]
            case "sent_quanta":
                value = planned * (1 - self["busy"])
            case "spent_quanta":
                value = np.asarray(action_table.sensing)[tau] * part + self["sent_quanta"]
            case "p":
                value = as_written(self["sent_quanta"] * scenario.quantum_uj / airtime_ms[tau])
            case "spent":
                value = as_written(self["spent_quanta"] * scenario.quantum_uj)
            case _:
                raise KeyError(name)
        return self.setdefault(name, value)

    def left(self, battery: Array) -> Floats:
        """What the spending leaves, in quanta. Rounding never takes it below 0."""
        return np.asarray(np.maximum(battery - self["spent_quanta"], 0))

    def slot(self, battery: Array, overflow: Floats) -> Slot:
        """All the names, given the batteries at the start and what they lose, in quanta."""
        quantum = self._scenario.quantum_uj
        self.update(b=as_written(battery * quantum), overflow=overflow * quantum)
        return Slot(*(np.array(self[name].T) for name in Slot._fields))


class Slot(NamedTuple):
    """One slot, or many on a leading axis. Up to `overflow`, the last axis is the users."""

    p: Floats  # the true power in mW, which is 0 if the verdict is busy
    a: Floats  # 1 if it takes part
    g: Floats
    h: Floats
    b: Floats  # the battery at the slot's start, in µJ
    spent: Floats  # on sensing and sending, in µJ
    overflow: Floats  # the harvest lost to a full battery, in µJ
    tau: Any  # in ms
    w: Any  # the share of the slot that is left for sending
    pu: Any  # 1 if the PU is on air
    busy: Any  # the verdict

    def row(self, index: int) -> Slot:
        return Slot(*(values[index] for values in self))


def sensing_times(scenario: Scenario, airtime_ms: Floats) -> Floats:
    """The τ of each row of an action table, exactly as listed: T − (T − τ) may differ from τ."""
    listed = np.array(scenario.sensing_times_ms)
    place = np.minimum((listed - scenario.slot_ms).searchsorted(-airtime_ms), len(listed) - 1)
    is_listed = scenario.slot_ms - listed[place] == airtime_ms
    return np.asarray(np.where(is_listed, listed[place], scenario.slot_ms - airtime_ms))
