"""Tries `slot_harvest_formula` and `service_formula` on random slots, to see what they give."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from crmac_gym.scenario.battery import NO_DIFFERENCE
from crmac_gym.scenario.battery_rounding import distortion
from crmac_gym.scenario.fields import EFFECT_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import nearest_quanta, whole_packets
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief

_TRIAL_SLOTS = 512
_LEAST_SERVICE_KEPT = 0.1  # rounding down is part of the model, so only a great loss is a surprise


def effect_warnings(scenario: ScenarioFields) -> Iterator[str]:
    """Where rounding changes most of what either formula gives."""
    if not scenario.own_rules(EFFECT_FIELDS):
        return
    slots, quantum = _trial_slots(scenario), scenario.quantum_uj

    def values_of(field: str) -> Floats:
        return formula_of(scenario, field)(slots, _TRIAL_SLOTS, possible=False)

    if (text := scenario.slot_harvest_formula) is not None:
        energy_uj = values_of("slot_harvest_formula")
        meant, kept = np.abs([energy_uj / quantum, nearest_quanta(energy_uj, quantum)])
        if change := distortion(meant.mean(), kept.mean()):
            yield (
                f"slot_harvest_formula = {brief(text)}: rounding to quanta {change} what it gives; "
                f"lower quantum_uj = {quantum:g}"
            )
    if (text := scenario.service_formula) is not None:
        packets = values_of("service_formula").clip(0, scenario.queue_size)
        meant, kept = packets.mean(), whole_packets(packets).mean()
        if meant > NO_DIFFERENCE and kept < _LEAST_SERVICE_KEPT * meant:
            yield (
                f"service_formula = {brief(text)}: rounding down to whole packets undoes "
                f"{1 - kept / meant:.0%} of what it gives. It counts packets, and is not a "
                "probability: multiply a rate by the packets that one unit of it carries"
            )


def typical_slot_harvest_uj(scenario: ScenarioFields) -> float:
    """About what a user gains by `slot_harvest_formula` in a slot, under random actions."""
    formula = formula_of(scenario, "slot_harvest_formula")
    energy_uj = formula(_trial_slots(scenario), _TRIAL_SLOTS, possible=False)
    return float(energy_uj.clip(0, scenario.battery_uj).mean())


def _trial_slots(scenario: ScenarioFields) -> dict[str, ArrayLike]:
    """Slots under random actions, with no battery to limit them. The seed is fixed."""
    rng, shape = np.random.default_rng(0), (scenario.n_users, _TRIAL_SLOTS)
    tau = rng.choice(scenario.sensing_times_ms, _TRIAL_SLOTS)
    airtime_ms, active = scenario.slot_ms - tau, rng.random(shape) < rng.random(_TRIAL_SLOTS)
    pu = rng.random(_TRIAL_SLOTS) < scenario.pu_activity
    busy = (rng.random(_TRIAL_SLOTS) < 0.5) & active.any(axis=0) & (scenario.access == "sensed")
    p = rng.choice(scenario.powers_mw, shape) * (active & ~busy)
    gains = {
        name: [
            rng.choice(x.values, _TRIAL_SLOTS, p=x.probabilities) for x in scenario.per_user(name)
        ]
        for name in "gh"
    }
    return {
        **constants_of(scenario),
        **gains,
        "p": p,
        "a": active,
        "b": rng.integers(scenario.capacity + 1, size=shape) * scenario.quantum_uj,
        "spent": active * scenario.sensing_power_mw * tau + p * airtime_ms,
        "q": rng.integers(scenario.queue_size + 1, size=shape),
        "tau": tau,
        "w": airtime_ms / scenario.slot_ms,
        "pu": pu,
        "busy": busy,
    }
