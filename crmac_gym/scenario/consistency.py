"""Raises an error if a scenario's fields contradict each other."""

from crmac_gym.scenario.declaration_checks import check_declarations
from crmac_gym.scenario.fields import DETECTOR_FIELDS, QUEUE_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import formula_fields_of, formula_of
from crmac_gym.support.inputs import brief, check_number

PER_USER_FIELDS = (
    "initial_battery_uj",
    "h",
    "g",
    "harvest_uj",
    "sensing_snr_db",
    "arrivals",
    "initial_queue",
)
MAX_QUANTA = 1_000_000
MAX_USER_SLOTS = 2_000_000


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
            "distributions; give one distribution, or set harvest_shared = false"
        )
    if users * scenario.horizon > MAX_USER_SLOTS:
        raise ValueError(
            f"horizon = {scenario.horizon} with n_users = {users}: "
            f"their product must be at most {MAX_USER_SLOTS:,}"
        )
    if times[-1] >= scenario.slot_ms:
        raise ValueError(
            f"sensing_times_ms = {brief(list(times))}: each must be below slot_ms = "
            f"{scenario.slot_ms:g}"
        )
    if times[0] == 0 and scenario.access == "sensed":
        raise ValueError(
            f"sensing_times_ms = {brief(list(times))}: each must be above 0 for the detectors to "
            'work; for a model with no sensing, set access = "chosen"'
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
    _check_queue(scenario)
    check_declarations(scenario)
    for name in formula_fields_of(scenario):
        formula_of(scenario, name)


def _check_queue(scenario: ScenarioFields) -> None:
    size = scenario.queue_size
    if not size and (unused := scenario.own_rules(["service_formula", *QUEUE_FIELDS])):
        raise ValueError(
            f"{unused[0]} = {brief(getattr(scenario, unused[0]))}: there is no queue, as "
            "queue_size = 0; set queue_size to the most packets that a user can hold"
        )
    if size and scenario.service_formula is None:
        raise ValueError(
            f"queue_size = {size}: a queue needs a service_formula, the packets that a slot could "
            'deliver, such as "(p * h > 0.2) * (1 - pu)"'
        )
    if (longest := max(scenario.initial_queues, default=0)) > size:
        raise ValueError(f"initial_queue = {longest}: it must be from 0 to queue_size = {size}")


def _check_on_grid(name: str, energy: float, quantum: float) -> None:
    quanta = energy / quantum
    if abs(quanta - round(quanta)) > 1e-6:
        raise ValueError(
            f"{name} = {energy:.12g}: it must be a whole number of quanta of quantum_uj = "
            f"{quantum:g}; use {int(quanta) * quantum:g} or {int(quanta + 1) * quantum:g}"
        )
