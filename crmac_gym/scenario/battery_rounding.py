"""Warns where rounding to quanta changes most of an effect of `battery_formula`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crmac_gym.scenario.battery import NO_DIFFERENCE, BatteryRule, some_up_to
from crmac_gym.scenario.fields import ScenarioFields
from crmac_gym.scenario.quanta import nearest_quanta
from crmac_gym.support.inputs import brief

_MOST_DISTORTION = 0.5  # the share of an effect that rounding may add or take away


class _Effect(NamedTuple):
    words: str
    meant: float  # its mean size in quanta, before rounding
    kept: float  # and after


def rounding_warning(scenario: ScenarioFields) -> str | None:
    if scenario.battery_formula is None:
        return None
    for user in range(scenario.n_users):
        for words, meant, kept in _effects(scenario, user):
            if change := distortion(meant, kept):
                return (
                    f"battery_formula = {brief(scenario.battery_formula)}: rounding to quanta "
                    f"{change} {words}; lower quantum_uj = {scenario.quantum_uj:g}"
                )
    return None


def distortion(meant: float, kept: float) -> str | None:
    """Words such as "undoes 80% of", if rounding changes most of an effect of `meant` quanta."""
    if meant <= NO_DIFFERENCE or abs(kept - meant) <= _MOST_DISTORTION * meant:
        return None
    share = f"{abs(kept - meant) / meant:.0%}"
    return f"adds {share} to" if kept > meant else f"undoes {share} of"


def _effects(scenario: ScenarioFields, user: int) -> Iterator[_Effect]:
    """Means over all charges alike, and over the user's harvests by their probabilities."""
    rule, full = BatteryRule(scenario), scenario.capacity
    harvests = scenario.per_user("harvest_uj")[user]
    charges, tried = 1.0 * some_up_to(full), some_up_to(len(harvests) - 1)
    left = np.tile(charges, len(tried))
    arrived = nearest_quanta(harvests.values[tried], scenario.quantum_uj).repeat(len(charges))
    weights = harvests.probabilities[tried].repeat(len(charges))
    fed = rule.before_and_after_rounding(left, arrived, user, possible=True)
    # The scenario may never have a slot with no harvest.
    unfed = rule.before_and_after_rounding(left, np.zeros(len(left)), user, possible=False)
    differences = {
        "what it changes": fed - np.minimum(left + arrived, full),
        "what a harvest adds": fed - unfed,
        "what an idle battery gains or loses": unfed - left,
    }
    for words, difference in differences.items():
        yield _Effect(words, *np.average(np.abs(difference), axis=1, weights=weights))
