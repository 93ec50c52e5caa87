"""Checks that span several fields of a scenario."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.fields import DETECTOR_FIELDS, FORMULA_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.scenario.quanta import nearest_quanta, sending_quanta, sensing_quanta
from crmac_gym.support.inputs import brief, check_number

PER_USER_FIELDS = ("initial_battery_uj", "h", "g", "harvest_uj", "sensing_snr_db")
MAX_QUANTA = 1_000_000
MAX_USER_SLOTS = 2_000_000
_MAX_HARVEST_SHIFT = 0.1
_MAX_INFLATION = 0.05
_LEAST_STORED = 0.1  # of the harvest
_MOST_SENSING_GROWTH = 2 + 1e-6  # as a factor
_LEAST_SNR = 0.01


def check_consistent(scenario: ScenarioFields) -> None:
    """Raise ValueError if the fields contradict each other."""
    users, times = scenario.n_users, scenario.sensing_times_ms
    for name in PER_USER_FIELDS:
        if len(given := scenario.per_user(name)) != users:
            raise ValueError(
                f"{name} = {brief(list(given))}: it has {len(given)} entries and n_users is "
                f"{users}; give one for each user, or a single value for all"
            )
    if scenario.harvest_shared and len(set(scenario.per_user("harvest_uj"))) > 1:
        raise ValueError(
            "harvest_shared = true gives all users one draw, and harvest_uj lists different "
            "laws; give one law, or set harvest_shared = false"
        )
    if users * scenario.horizon > MAX_USER_SLOTS:
        raise ValueError(
            f"horizon = {scenario.horizon} with n_users = {users}: "
            f"their product must be at most {MAX_USER_SLOTS:,}"
        )
    if times[0] <= 0 or times[-1] >= scenario.slot_ms:
        raise ValueError(
            f"sensing_times_ms = {brief(list(times))}: each must be above 0 and "
            f"below slot_ms = {scenario.slot_ms:g}"
        )
    if not 1 <= scenario.capacity <= MAX_QUANTA:
        raise ValueError(
            f"battery_uj = {scenario.battery_uj:g}: it must hold 1 to {MAX_QUANTA:,} quanta; "
            f"change it or quantum_uj = {scenario.quantum_uj:g}"
        )
    _check_on_grid("battery_uj", scenario.battery_uj, scenario.quantum_uj)
    for charge in scenario.per_user("initial_battery_uj"):
        if not 0 <= charge <= scenario.battery_uj * (1 + 1e-12):
            raise ValueError(
                f"initial_battery_uj = {charge:g}: it must be from 0 to "
                f"battery_uj = {scenario.battery_uj:g}"
            )
        _check_on_grid("initial_battery_uj", charge, scenario.quantum_uj)
    for snr_db in scenario.per_user("sensing_snr_db"):
        check_number("sensing_snr_db", snr_db, -300, 300)
    for name in scenario.own_rules(DETECTOR_FIELDS):
        scenario.chance_table(name)
    for name in scenario.own_rules(FORMULA_FIELDS):
        formula_of(scenario, name)


def _check_on_grid(name: str, energy: float, quantum: float) -> None:
    quanta = energy / quantum
    if abs(quanta - round(quanta)) > 1e-6:
        raise ValueError(
            f"{name} = {energy:.12g}: it must be a whole number of quanta of quantum_uj = "
            f"{quantum:g}; use {int(quanta) * quantum:g} or {int(quanta + 1) * quantum:g}"
        )


def surprises(scenario: ScenarioFields) -> Iterator[str]:
    """Ways in which quanta, the battery's size or mistaken units silently change a scenario."""
    quantum = scenario.quantum_uj
    finer = f"lower quantum_uj = {quantum:g}"
    yield from BatteryRule(scenario).rounding_warnings()
    for law in dict.fromkeys(scenario.per_user("harvest_uj")):
        stored, measured = law.capped_means(useful_harvest_uj(scenario))
        yield from overflow(scenario, law.mean, stored)
        if stored > (1 + _MAX_INFLATION) * measured:
            yield (
                f"harvest_uj: bursts above battery_uj = {scenario.battery_uj:g} inflate its "
                f"levels, so the model stores {stored:.3g} µJ a slot where the samples would "
                f"store {measured:.3g}; use Scenario.fit, or cap them first with "
                f"np.minimum(samples, {scenario.battery_uj:g})"
            )
        rounded = quantum * law.probabilities @ nearest_quanta(law.values, quantum)
        if abs(rounded - law.mean) > _MAX_HARVEST_SHIFT * law.mean:
            yield (
                f"harvest_uj: rounding to quanta moves its mean from {law.mean:.4g} "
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
    best_snr = powers[-1] * max(law.values[-1] for law in scenario.per_user("h"))
    if 0 < best_snr < _LEAST_SNR and scenario.throughput_formula is None:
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
