"""What happened in a slot, in the names and units that formulas use."""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from crmac_gym.scenario import Scenario
from crmac_gym.support.arrays import Array, Floats

PER_USER = ("p", "a", "g", "h", "b", "spent")
PER_SLOT = ("tau", "w", "pu", "busy")
NO_SLOT = "There is no last_slot, as none has been played since the reset; call step() first."
_VARIED = ("price", "interference_limit")  # by the solvers, so no formula may use them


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
            p=in_uj(sent, quantum) / airtime_ms[:, None],
            a=1.0 * part,
            g=1.0 * g,
            h=1.0 * h,
            b=in_uj(battery, quantum),
            spent=in_uj(sensing[:, None] * part + sent, quantum),
            overflow=in_uj(lost, quantum),
            tau=tau_ms,
            w=airtime_ms / scenario.slot_ms,
            pu=1.0 * pu,
            busy=1.0 * busy,
        )

    def row(self, index: int) -> Slot:
        return Slot(*(values[index] for values in self))


def in_uj(quanta: Any, quantum_uj: float) -> Any:
    """By way of the quantum's decimal form, so that three quanta of 0.1 are equal to 0.3."""
    numerator, denominator = _decimal_ratio(quantum_uj)
    return quanta * numerator / denominator


@lru_cache(maxsize=64)
def _decimal_ratio(number: float) -> tuple[float, float]:
    ratio = Fraction(str(number))
    return (float(ratio.numerator), float(ratio.denominator)) if number > 1e-15 else (number, 1.0)


def sensing_times(scenario: Scenario, quantised: bool, airtime_ms: Any) -> Floats:
    """The τ of each row of a menu."""
    listed = scenario.sensing_times_ms
    return np.array(listed) if quantised else scenario.slot_ms - np.asarray(airtime_ms)


def constants_of(scenario: Scenario) -> dict[str, float]:
    """The fields that a formula may use."""
    numbers = {name: value for name, value in scenario if type(value) in (int, float)}
    return {name: np.float64(value) for name, value in numbers.items() if name not in _VARIED}
