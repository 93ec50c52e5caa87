"""What happened in a slot, in the names and units that formulas use."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Floats

PER_USER = ("p", "a", "g", "h", "b", "spent")
PER_SLOT = ("tau", "w", "pu", "busy")
_VARIED = ("price", "interference_limit")  # by the solvers, so no formula may use them


class NoSlotError(ResetNeeded, AttributeError):
    """As an `AttributeError`, it lets an env be inspected before its first step."""

    def __str__(self) -> str:
        return "There is no last_slot, as none has been played since the reset; call step() first."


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

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        *,
        tau_ms: Floats,
        sensing: Floats,
        part: Array,
        battery: Array,
        sent: Array,
        lost: Floats,
        g: Floats,
        h: Floats,
        pu: Array,
        busy: Array,
    ) -> Slot:
        """From arrays by [slot] or [slot, user], with energies in quanta."""
        quantum, airtime_ms = scenario.quantum_uj, scenario.slot_ms - tau_ms
        return cls(
            p=as_written(sent * quantum / airtime_ms[:, None]),
            a=1.0 * part,
            g=1.0 * g,
            h=1.0 * h,
            b=as_written(battery * quantum),
            spent=as_written((sensing[:, None] * part + sent) * quantum),
            overflow=lost * quantum,
            tau=as_written(tau_ms),
            w=as_written(airtime_ms / scenario.slot_ms),
            pu=1.0 * pu,
            busy=1.0 * busy,
        )

    def row(self, index: int) -> Slot:
        return Slot(*(values[index] for values in self))


def as_written(values: Any) -> Any:
    """To 14 digits or so, which makes three quanta of 0.1 equal to the 0.3 in a formula."""
    scale = 10.0 ** np.minimum(14 - np.frexp(values)[1] * 3 // 10, 300)
    return np.rint(values * scale) / scale


def sensing_times(scenario: Scenario, airtime_ms: Any) -> Floats:
    """The τ of each row of a menu. Taking a listed τ from the slot twice would not give it back."""
    listed, airtimes = np.array(scenario.sensing_times_ms), np.asarray(airtime_ms)
    place = np.minimum((listed - scenario.slot_ms).searchsorted(-airtimes), len(listed) - 1)
    is_listed = scenario.slot_ms - listed[place] == airtimes
    return np.asarray(np.where(is_listed, listed[place], scenario.slot_ms - airtimes))


@lru_cache(maxsize=64)
def constants_of(scenario: Scenario) -> dict[str, float]:
    """The fields that a formula may use."""
    numbers = {name: value for name, value in scenario if type(value) in (int, float)}
    return {name: as_written(value) for name, value in numbers.items() if name not in _VARIED}
