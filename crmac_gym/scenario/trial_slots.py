"""Random slots to try a scenario's formulas on. The seed is fixed."""

from typing import Any

import numpy as np

from crmac_gym.formulas.symbols import as_written
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import sending_quanta, sensing_quanta
from crmac_gym.support.arrays import Floats

TRIAL_SLOTS = 512
Slots = dict[str, Any]  # the value of each name, by [slot] or [user, slot]


def asked_slots(scenario: ScenarioFields) -> Slots:
    """Slots under random actions, with no quanta and no battery to limit them."""
    rng, shape = np.random.default_rng(0), (scenario.n_users, TRIAL_SLOTS)
    tau = rng.choice(scenario.sensing_times_ms, TRIAL_SLOTS)
    airtime_ms, active = scenario.slot_ms - tau, rng.random(shape) < rng.random(TRIAL_SLOTS)
    pu = rng.random(TRIAL_SLOTS) < scenario.pu_activity
    busy = (rng.random(TRIAL_SLOTS) < 0.5) & active.any(axis=0) & (scenario.access == "sensed")
    p = rng.choice(scenario.powers_mw, shape) * (active & ~busy)
    gains = {
        name: np.array(
            [rng.choice(x.values, TRIAL_SLOTS, p=x.probabilities) for x in scenario.per_user(name)]
        )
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


def paid_slots(scenario: ScenarioFields) -> Slots:
    """Those slots in whole quanta, with each battery raised to what its user spends."""
    slots, quantum = asked_slots(scenario), scenario.quantum_uj
    airtime_ms = scenario.slot_ms - slots["tau"]
    sensing = sensing_quanta(scenario.sensing_power_mw * slots["tau"], quantum)
    active = slots["a"] & (sensing <= scenario.capacity)
    asked = sending_quanta(slots["p"] * airtime_ms, quantum)
    spent = active * np.minimum(sensing + asked, scenario.capacity)
    return slots | {
        "a": active,
        "p": as_written((spent - active * sensing) * quantum / airtime_ms),
        "spent": as_written(spent * quantum),
        "b": as_written(np.maximum(slots["b"], spent * quantum)),
    }


def tried(scenario: ScenarioFields, field: str, slots: Slots) -> Floats:
    """What a formula gives, by [user, slot]. It is 0 where the formula has no value."""
    values = formula_of(scenario, field)(slots, TRIAL_SLOTS, possible=False)
    return np.broadcast_to(values, (scenario.n_users, TRIAL_SLOTS))
