"""Raises an error if a scenario's declarations clash with each other or with its other fields."""

from crmac_gym.scenario.fields import NAMING_FIELDS, PROBLEM_FIELDS, ScenarioFields
from crmac_gym.scenario.formula_fields import OF_A_BATTERY, PER_SLOT, PER_USER
from crmac_gym.support.inputs import brief

MAX_DECLARED_DRAWS = 8_000_000  # in an episode
_TAKEN = {
    # No formula reads a label, and a stored scenario may have declared its name.
    **dict.fromkeys(PROBLEM_FIELDS, "a field of the scenario"),
    **dict.fromkeys((*PER_USER, *PER_SLOT, *OF_A_BATTERY), "a built-in name of formulas"),
    **dict.fromkeys(
        ("overflow", "dropped", "slots_left", "least_sensing_uj", "by_name", "row"),
        "a name that last_slot, the observation or the metrics use",
    ),
}


def check_declarations(scenario: ScenarioFields) -> None:
    """Their formulas are checked with the scenario's others."""
    _check_names(scenario)
    for name, constant in scenario.constants.items():
        _check_length(scenario, f"constants.{name}", constant)
    for name, declared in scenario.inputs.items():
        _check_length(scenario, f"inputs.{name}.distribution", declared.distribution)
    for name, variable in scenario.variables.items():
        _check_length(scenario, f"variables.{name}.initial", variable.initial)
        if (highest := max(scenario.initial_values(name))) > variable.max:
            raise ValueError(
                f"variables.{name}.initial = {highest}: it must be from 0 to "
                f"variables.{name}.max = {variable.max}"
            )
    drawn = [*scenario.inputs.values(), *scenario.events.values()]
    draws = sum(1 if declared.shared else scenario.n_users for declared in drawn)
    if draws * scenario.horizon > MAX_DECLARED_DRAWS:
        raise ValueError(
            f"horizon = {scenario.horizon}: inputs and events take {draws:,} draws in each slot, "
            f"and an episode may have at most {MAX_DECLARED_DRAWS:,}; lower it, or declare fewer"
        )


def _check_names(scenario: ScenarioFields) -> None:
    taken = dict(_TAKEN)
    for field in NAMING_FIELDS:
        for name in getattr(scenario, field):
            if name in taken:
                raise ValueError(f"{field}.{name}: {name!r} is {taken[name]}; choose another name")
            taken[name] = f"already declared in {field}"


def _check_length(scenario: ScenarioFields, label: str, given: object) -> None:
    if isinstance(given, tuple) and len(given) != scenario.n_users:
        raise ValueError(
            f"{label} = {brief(list(given))}: it has {len(given)} entries and n_users is "
            f"{scenario.n_users}; give one for each user, or a single value for all"
        )
