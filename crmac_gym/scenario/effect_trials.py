"""Warns where rounding or a clip changes what `slot_harvest_formula` or `service_formula` gives."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.formulas.symbols import as_written
from crmac_gym.scenario.battery import NO_DIFFERENCE, BatteryRule, some_up_to
from crmac_gym.scenario.battery_rounding import distortion
from crmac_gym.scenario.fields import EFFECT_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import formula_of, names_behind
from crmac_gym.scenario.quanta import nearest_quanta, whole_packets
from crmac_gym.scenario.thresholds import LEAST_KEPT, MOST_SHIFT, NEARLY_WHOLE
from crmac_gym.scenario.trial_slots import Slots, asked_slots, paid_slots, played, tried
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief


def effect_warnings(scenario: ScenarioFields) -> Iterator[str]:
    """Each formula is tried on random slots."""
    if not (fields := scenario.own_rules(EFFECT_FIELDS)):
        return
    slots = paid_slots(scenario)
    checks = {
        "slot_harvest_formula": [_changed_energy, _free_energy],
        "service_formula": [_changed_service],
    }
    for field in fields:
        for check in checks[field]:
            if finding := check(scenario, slots):
                yield f"{field} = {brief(getattr(scenario, field))}: {finding}"


def typical_slot_harvest_uj(scenario: ScenarioFields) -> float:
    """About what a user gains by `slot_harvest_formula` in a slot, under random actions."""
    energy_uj = tried(scenario, "slot_harvest_formula", asked_slots(scenario))
    return float(energy_uj.clip(0, scenario.battery_uj).mean())


def _changed_energy(scenario: ScenarioFields, slots: Slots) -> str | None:
    quantum, full = scenario.quantum_uj, scenario.battery_uj
    for energy_uj in _by_unlike_user(scenario, "slot_harvest_formula", slots):
        gain = energy_uj.clip(0).mean()
        if energy_uj.clip(0, full).mean() < LEAST_KEPT * gain:
            return f"nearly all that it gives overflows battery_uj = {full:g}; write it in µJ"
        for verb, part in (("gives", energy_uj.clip(0, full)), ("takes", energy_uj.clip(-full, 0))):
            meant, kept = abs(part.mean()) / quantum, abs(nearest_quanta(part, quantum).mean())
            if change := distortion(meant, kept):
                return f"rounding to quanta {change} what it {verb}; lower quantum_uj = {quantum:g}"
    return None


def _free_energy(scenario: ScenarioFields, slots: Slots) -> str | None:
    quantum = scenario.quantum_uj

    def drain(charge_uj: Floats) -> Floats:
        """The quanta that each slot takes from a battery with this charge."""
        charged = slots | {"b": charge_uj}
        spent = nearest_quanta(played(scenario, charged)["spent"], quantum)
        energy_uj = tried(scenario, "slot_harvest_formula", charged)
        return np.asarray(spent - nearest_quanta(energy_uj, quantum))

    drains = drain(slots["b"]).max(axis=1)
    lowest_uj = quantum * np.array([[_lowest_charge(scenario, *x)] for x in enumerate(drains)])
    charges = [slots["spent"], slots["b"]]
    if scenario.allowed_formula is not None:  # one that asks too little fails just short of a drain
        full = np.full_like(slots["b"], scenario.battery_uj)
        charges.append(np.clip(quantum * (drain(full) - 1), slots["spent"], full))
    for charge_uj in charges:
        charge_uj = as_written(np.maximum(charge_uj, lowest_uj))
        if (drain(charge_uj) > nearest_quanta(charge_uj, quantum)).any():
            return (
                "it can take more than a battery has left. The battery then stops at 0 and the "
                "slot counts in full, so that energy is free. To bar a user that cannot pay, set "
                'allowed_formula, as in "asked_uj + 0.2 * (asked_mw > 0) <= b". If you mean a '
                "drain that stops at 0, write maximum(..., spent - b)"
            )
    return None


def _lowest_charge(scenario: ScenarioFields, user: int, drain: float) -> float:
    """The fewest quanta that a slot starts with, if no slot takes more than `drain`."""
    first, harvests = scenario.initial_quanta[user], scenario.per_user("harvest_uj")[user]
    if scenario.battery_formula is not None:
        rule, left = BatteryRule(scenario), some_up_to(scenario.capacity).astype(np.float64)
        charges = rule.next_charge(left, np.full(len(left), harvests.values[0]), user)
        return min(first, float(charges.min()))
    least = float(nearest_quanta(harvests.values[0], scenario.quantum_uj))
    at_the_end = 0 if scenario.continuing else first - (scenario.horizon - 1) * (drain - least)
    return min(first, max(least, at_the_end))


def _changed_service(scenario: ScenarioFields, slots: Slots) -> str | None:
    for values in _by_unlike_user(scenario, "service_formula", slots):
        if values.min() < 0 and values.max() <= 0:
            return (
                "it is never above 0 under random actions, and a negative value serves nothing; "
                "give the packets that leave the queue"
            )
        packets = values.clip(0, scenario.queue_size)
        meant, kept = packets.mean(), whole_packets(packets).mean()
        if meant > NO_DIFFERENCE and kept < LEAST_KEPT * meant:
            return (
                f"rounding down to whole packets undoes {1 - kept / meant:.0%} of what it gives. "
                "It counts packets, and is not a probability: multiply a rate by the packets that "
                "one unit of it carries"
            )
        nearly = whole_packets(packets + NEARLY_WHOLE)
        if nearly.mean() - kept > MOST_SHIFT * nearly.mean():
            short = packets[nearly > whole_packets(packets)][0]
            return (
                f"it gives values such as {short:.10g}, which fall just short of a whole packet "
                f"and are rounded down; add {NEARLY_WHOLE:g} to it"
            )
    return None


def _by_unlike_user(scenario: ScenarioFields, field: str, slots: Slots) -> Floats:
    """A formula's values, in a row for each user, or in one row if it treats all users alike."""
    names = names_behind(scenario, formula_of(scenario, field).names)
    sources = [scenario.per_user(name) for name in names & {"g", "h"}]
    sources += [scenario.input_sources(name) for name in names.intersection(scenario.inputs)]
    fields = [field, *(f"events.{x}.probability" for x in names.intersection(scenario.events))]
    unlike = any(len(set(by_user)) > 1 for by_user in sources) or any(
        formula_of(scenario, x).tells_users_apart for x in fields
    )
    values = tried(scenario, field, slots)
    return values if unlike else values.reshape(1, -1)
