"""Warns where quanta or the battery's size change a harvest, given as a distribution or a trace."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.scenario.battery_rounding import distortion
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.formula_fields import formula_of
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.scenario.thresholds import LEAST_KEPT, MOST_SHIFT
from crmac_gym.support.arrays import Floats

_MOST_INFLATION = 0.05


def harvest_warnings(scenario: ScenarioFields) -> Iterator[str]:
    harvests = scenario.per_user("harvest_uj")
    for distribution in dict.fromkeys(harvests):
        values, probabilities = distribution.values, distribution.probabilities
        yield from _changes(scenario, values, probabilities, harvests.index(distribution))
        stored, measured = distribution.capped_means(useful_harvest_uj(scenario))
        if stored > (1 + _MOST_INFLATION) * measured:
            yield (
                f"harvest_uj: bursts above battery_uj = {scenario.battery_uj:g} inflate its "
                f"levels, so the model stores {stored:.3g} µJ a slot where the samples would "
                f"store {measured:.3g}; use Scenario.fit, or cap them first with "
                f"np.minimum(samples, {scenario.battery_uj:g})"
            )


def changed_trace(scenario: ScenarioFields, trace: Floats) -> Iterator[str]:
    """For harvests by [slot, column]."""
    for user, column in enumerate(trace.T):
        yield from _changes(scenario, column, np.full(len(column), 1 / len(column)), user)


def _changes(
    scenario: ScenarioFields, values: Floats, probabilities: Floats, user: int
) -> Iterator[str]:
    quantum, useful = scenario.quantum_uj, np.minimum(values, useful_harvest_uj(scenario))
    mean, meant = probabilities @ values, probabilities @ useful
    if meant < LEAST_KEPT * mean or _overflows_formula(scenario, values, probabilities, user):
        yield (
            f"harvest_uj: its mean is {mean:.3g} µJ a slot, and nearly all of that overflows "
            f"battery_uj = {scenario.battery_uj:g}; convert readings such as W/m² or mW to µJ "
            "in one slot"
        )
    rounded, kept = (probabilities @ nearest_quanta(x, quantum) for x in (values, useful))
    if abs(rounded * quantum - mean) > MOST_SHIFT * mean:
        yield (
            f"harvest_uj: rounding to quanta moves its mean from {mean:.4g} "
            f"to {rounded * quantum:.4g} µJ; lower quantum_uj = {quantum:g}"
        )
    elif change := distortion(float(meant / quantum), float(kept)):  # bursts can hide this
        yield (
            f"harvest_uj: rounding to quanta {change} what an empty battery stores; "
            f"lower quantum_uj = {quantum:g}"
        )


def useful_harvest_uj(scenario: ScenarioFields) -> float:
    """A larger harvest charges a battery no more than this. A formula may make use of any."""
    return scenario.battery_uj if scenario.battery_formula is None else np.inf


def _overflows_formula(
    scenario: ScenarioFields, values: Floats, probabilities: Floats, user: int
) -> bool:
    """Whether an empty battery loses nearly all that `battery_formula` makes of these harvests."""
    if scenario.battery_formula is None or probabilities @ values <= scenario.battery_uj:
        return False
    if "harvest" not in formula_of(scenario, "battery_formula").names:
        return False
    rule, empty = BatteryRule(scenario), np.zeros(len(values))
    stored = probabilities @ rule.next_charge(empty, values, user)
    return bool(stored < LEAST_KEPT * (stored + probabilities @ rule.overflow(empty, values, user)))
