"""Random slots to try a scenario's formulas on. The seed is fixed."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from crmac_gym.formulas.symbols import as_written
from crmac_gym.levels import Levels
from crmac_gym.scenario.declarations import Declaration
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import constants_of, formula_of
from crmac_gym.scenario.quanta import sending_quanta, sensing_quanta
from crmac_gym.support.arrays import Floats

TRIAL_SLOTS = 512
Slots = dict[str, Any]  # the value of each name, by [slot] or [user, slot]
_OF_ACTIVE_USERS = ("a", "p", "spent", "asked_mw", "asked_uj")  # 0 for a user that sits out


def asked_slots(scenario: ScenarioFields) -> Slots:
    """Slots under random actions, with no quanta and no battery to limit them."""
    rng, shape = np.random.default_rng(0), (scenario.n_users, TRIAL_SLOTS)
    tau = rng.choice(scenario.sensing_times_ms, TRIAL_SLOTS)
    airtime_ms, active = scenario.slot_ms - tau, rng.random(shape) < rng.random(TRIAL_SLOTS)
    pu = rng.random(TRIAL_SLOTS) < scenario.pu_activity
    busy = (rng.random(TRIAL_SLOTS) < 0.5) & active.any(axis=0) & (scenario.access == "sensed")
    asked_mw = rng.choice(scenario.powers_mw, shape) * active
    p, quantum = asked_mw * ~busy, scenario.quantum_uj
    sensing = sensing_quanta(scenario.sensing_power_mw * tau, quantum)
    asked = active * sensing + sending_quanta(asked_mw * airtime_ms, quantum)
    gains = {name: _drawn(rng, scenario.per_user(name)) for name in "gh"}
    return {
        **constants_of(scenario),
        **gains,
        "p": p,
        "a": active,
        "b": rng.integers(scenario.capacity + 1, size=shape) * quantum,
        "spent": active * scenario.sensing_power_mw * tau + p * airtime_ms,
        "q": rng.integers(scenario.queue_size + 1, size=shape),
        "tau": tau,
        "w": airtime_ms / scenario.slot_ms,
        "pu": pu,
        "busy": busy,
        "asked_mw": asked_mw,
        "asked_uj": as_written(asked * quantum),
        **_declared_values(scenario, rng),
    }


def _declared_values(scenario: ScenarioFields, rng: np.random.Generator) -> Slots:
    """The choices, inputs and variables."""
    values: Slots = {}
    for name, choice in scenario.choices.items():
        values[name] = rng.choice(choice.values, _shape(scenario, choice))
    for name, declared in scenario.inputs.items():
        values[name] = _drawn(rng, scenario.input_sources(name)).reshape(_shape(scenario, declared))
    for name, variable in scenario.variables.items():
        values[name] = rng.integers(variable.max + 1, size=_shape(scenario, variable))
    return values


def _drawn(rng: np.random.Generator, sources: Iterable[Levels]) -> Floats:
    return np.array([rng.choice(x.values, TRIAL_SLOTS, p=x.probabilities) for x in sources])


def _shape(scenario: ScenarioFields, declared: Declaration) -> tuple[int, ...]:
    return (TRIAL_SLOTS,) if declared.shared else (scenario.n_users, TRIAL_SLOTS)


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


def played(scenario: ScenarioFields, slots: Slots) -> Slots:
    """The slots after `allowed_formula` has barred users, and with their events drawn."""
    slots = dict(slots)
    if scenario.allowed_formula is not None:
        allowed = _value(scenario, "allowed_formula", slots) != 0
        slots |= {name: slots[name] * allowed for name in _OF_ACTIVE_USERS}
        slots["busy"] = slots["busy"] & slots["a"].any(axis=0)
        for name, choice in scenario.choices.items():
            if not choice.shared:
                slots[name] = np.where(allowed, slots[name], choice.values[0])
    rng = np.random.default_rng(1)
    for name, event in scenario.events.items():
        probability = _value(scenario, f"events.{name}.probability", slots)
        slots[name] = rng.random(_shape(scenario, event)) < probability
    return slots


def tried(scenario: ScenarioFields, field: str, slots: Slots) -> Floats:
    """What a formula gives once the slots are `played`, by [user, slot]."""
    values = _value(scenario, field, played(scenario, slots))
    return np.broadcast_to(values, (scenario.n_users, TRIAL_SLOTS))


def _value(scenario: ScenarioFields, field: str, slots: Slots) -> Floats:
    """It is 0 where the formula has no value."""
    return formula_of(scenario, field)(slots, TRIAL_SLOTS, possible=False)
