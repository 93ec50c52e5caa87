"""Warns where quanta, the battery's size or mistaken units silently change a valid scenario."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.battery_rounding import rounding_warning
from crmac_gym.scenario.effect_trials import effect_warnings
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.quanta import nearest_quanta, sending_quanta, sensing_quanta
from crmac_gym.support.inputs import brief

_MAX_HARVEST_SHIFT = 0.1
_MAX_INFLATION = 0.05
_LEAST_STORED = 0.1  # of the harvest
_MOST_SENSING_GROWTH = 2 + 1e-6  # as a factor
_LEAST_SNR = 0.01


def surprises(scenario: ScenarioFields) -> Iterator[str]:
    """The text of each warning."""
    quantum = scenario.quantum_uj
    finer = f"lower quantum_uj = {quantum:g}"
    if warning := rounding_warning(scenario):
        yield warning
    yield from effect_warnings(scenario)
    for distribution in dict.fromkeys(scenario.per_user("harvest_uj")):
        stored, measured = distribution.capped_means(useful_harvest_uj(scenario))
        yield from overflow(scenario, distribution.mean, stored)
        if stored > (1 + _MAX_INFLATION) * measured:
            yield (
                f"harvest_uj: bursts above battery_uj = {scenario.battery_uj:g} inflate its "
                f"levels, so the model stores {stored:.3g} µJ a slot where the samples would "
                f"store {measured:.3g}; use Scenario.fit, or cap them first with "
                f"np.minimum(samples, {scenario.battery_uj:g})"
            )
        rounded = (
            quantum * distribution.probabilities @ nearest_quanta(distribution.values, quantum)
        )
        if abs(rounded - distribution.mean) > _MAX_HARVEST_SHIFT * distribution.mean:
            yield (
                f"harvest_uj: rounding to quanta moves its mean from {distribution.mean:.4g} "
                f"to {rounded:.4g} µJ; {finer}"
            )
    powers, times = np.array(scenario.powers_mw), np.array(scenario.sensing_times_ms)
    sent = sending_quanta(powers * (scenario.slot_ms - times[-1]), quantum)
    if (silent := (powers > 0) & (sent == 0)).any():
        yield (
            f"powers_mw: {brief(powers[silent])} rounds to no energy at all after sensing "
            f"for {times[-1]:g} ms; raise the power or {finer}"
        )
    sensing = sensing_quanta(scenario.sensing_power_mw * times, quantum)
    meant = scenario.sensing_power_mw * times
    if (grown := sensing * quantum > _MOST_SENSING_GROWTH * meant).any():
        yield (
            f"sensing_power_mw: sensing for {times[grown][0]:g} ms takes {meant[grown][0]:.3g} µJ, "
            f"which is rounded up to {sensing[grown][0] * quantum:g} µJ; {finer}, or make sensing "
            "free with sensing_power_mw = 0"
        )
    best_snr = powers[-1] * max(distribution.values[-1] for distribution in scenario.per_user("h"))
    if (
        0 < best_snr < _LEAST_SNR
        and scenario.throughput_formula is None
        and not scenario.queue_size
    ):
        yield (
            f"h: the highest SNR is {best_snr:.2g}, so every rate is near 0. Gains are over the "
            "noise power: divide a received power in mW by the power sent and by the noise power, "
            "both in mW, and do the same for g"
        )
    if (dear := sensing > scenario.capacity).any():
        yield (
            f"sensing_times_ms: not even a full battery can pay for {brief(times[dear])}; "
            f"raise battery_uj = {scenario.battery_uj:g} or lower sensing_power_mw"
        )


def useful_harvest_uj(scenario: ScenarioFields) -> float:
    """A larger harvest charges a battery no more than this. A formula may make use of any."""
    return scenario.battery_uj if scenario.battery_formula is None else np.inf


def overflow(scenario: ScenarioFields, mean_uj: float, stored_uj: float) -> Iterator[str]:
    if stored_uj < _LEAST_STORED * mean_uj:
        yield (
            f"harvest_uj: its mean is {mean_uj:.3g} µJ a slot, and nearly all of that overflows "
            f"battery_uj = {scenario.battery_uj:g}; convert readings such as W/m² or mW to µJ "
            "in one slot"
        )
