"""Warns where quanta or the battery's size change the energy of sensing or of sending."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.quanta import sending_quanta, sensing_quanta
from crmac_gym.scenario.thresholds import MOST_GROWTH, MOST_SHIFT, NEARLY_WHOLE
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief

_NO_SENSING = 0.01  # a sensing time up to this share of the slot stands in for 0
_MOST_ASKED = 2  # of a full battery, by the lowest power; a small battery is no surprise


def spending_warnings(scenario: ScenarioFields) -> Iterator[str]:
    times, powers = np.array(scenario.sensing_times_ms), np.array(scenario.powers_mw)
    sensing = sensing_quanta(scenario.sensing_power_mw * times, scenario.quantum_uj)
    yield from _sensing(scenario, times, sensing)
    if powers[-1] > 0:
        yield from _sending(scenario, times, powers[powers > 0], scenario.capacity - sensing)


def _sensing(scenario: ScenarioFields, times: Floats, sensing: Floats) -> Iterator[str]:
    quantum, meant = scenario.quantum_uj, scenario.sensing_power_mw * times
    nearly = sensing_quanta(meant - NEARLY_WHOLE * quantum, quantum)
    grown = (sensing * quantum > MOST_GROWTH * meant) | (sensing - nearly > MOST_SHIFT * sensing)
    if grown.any():
        yield (
            f"sensing_power_mw: sensing for {times[grown][0]:g} ms takes {meant[grown][0]:.9g} µJ, "
            f"which is rounded up to {sensing[grown][0] * quantum:g} µJ; lower quantum_uj = "
            f"{quantum:g}, or make sensing free with sensing_power_mw = 0"
        )
    if (dear := sensing > scenario.capacity).any():
        yield (
            f"sensing_times_ms: not even a full battery can pay for {brief(times[dear])}; "
            f"raise battery_uj = {scenario.battery_uj:g} or lower sensing_power_mw"
        )


def _sending(
    scenario: ScenarioFields, times: Floats, powers: Floats, spare: Floats
) -> Iterator[str]:
    """`spare` is what sensing leaves of a full battery. Tables are by [power, sensing time]."""
    quantum, slot_ms = scenario.quantum_uj, scenario.slot_ms
    meant = np.outer(powers, slot_ms - times)
    sent = sending_quanta(meant, quantum)
    if (silent := sent[:, -1] == 0).any():
        yield (
            f"powers_mw: {brief(powers[silent])} rounds to no energy at all after sensing "
            f"for {times[-1]:g} ms; raise the power or lower quantum_uj = {quantum:g}"
        )
    airtime_ms = np.where(times <= _NO_SENSING * slot_ms, slot_ms, slot_ms - times)
    nearly = sending_quanta(np.outer(powers, airtime_ms) + NEARLY_WHOLE * quantum, quantum)
    if (short := (nearly - sent > MOST_SHIFT * nearly) & (sent > 0) & (sent < spare)).any():
        power, time = np.argwhere(short)[0]
        yield (
            f"powers_mw: after sensing_times_ms = {times[time]:g}, sending at {powers[power]:.9g} "
            f"mW takes {meant[power, time] / quantum:.10g} quanta, which is rounded down to "
            f"{sent[power, time]:g}; raise the power slightly or lower quantum_uj = {quantum:g}"
        )
    if spare[0] == 0:
        yield (
            f"battery_uj = {scenario.battery_uj:g}: sensing takes all of it, so nothing can be "
            "sent; raise it or lower sensing_power_mw"
        )
    elif spare[0] > 0 and len(powers) > 1 and (sent[0] > _MOST_ASKED * spare).all():
        yield (
            f"powers_mw: even {powers[0]:g} mW empties a full battery, so all powers above 0 send "
            f"the same; lower them or raise battery_uj = {scenario.battery_uj:g}"
        )
