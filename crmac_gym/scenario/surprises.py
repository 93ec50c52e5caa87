"""Warns where rounding, a clip or mistaken units silently change a valid scenario."""

from collections.abc import Iterator

import numpy as np

from crmac_gym.scenario.battery_rounding import rounding_warning
from crmac_gym.scenario.effect_trials import effect_warnings
from crmac_gym.scenario.fields import DETECTOR_FIELDS, ScenarioFields
from crmac_gym.scenario.harvest_warnings import harvest_warnings
from crmac_gym.scenario.raw_gains import gain_warnings
from crmac_gym.scenario.spending_warnings import spending_warnings
from crmac_gym.scenario.thresholds import LEAST_KEPT, MOST_GROWTH

_FINEST_STEP = 1e-6  # between two levels, as a share of them; float32 has about seven digits


def surprises(scenario: ScenarioFields) -> Iterator[str]:
    """The text of each warning."""
    if warning := rounding_warning(scenario):
        yield warning
    yield from effect_warnings(scenario)
    yield from harvest_warnings(scenario)
    yield from spending_warnings(scenario)
    yield from gain_warnings(scenario)
    yield from _detector_warnings(scenario)
    yield from _arrival_warnings(scenario)
    yield from _input_warnings(scenario)


def _detector_warnings(scenario: ScenarioFields) -> Iterator[str]:
    if scenario.access == "chosen":
        return
    shortest, rate = scenario.sensing_times_ms[0], scenario.sample_rate_hz
    samples = shortest * rate / 1000
    if MOST_GROWTH * samples < 1 and scenario.own_rules(DETECTOR_FIELDS) != DETECTOR_FIELDS:
        yield (
            f"sample_rate_hz = {rate:g}: sensing for {shortest:g} ms gives {samples:.2g} samples, "
            "which the detector rounds up to 1; give the rate in Hz and sensing_times_ms in ms, "
            'or turn the detectors off with access = "chosen"'
        )
    if isinstance(scenario.fusion, int) and scenario.fusion > scenario.n_users:
        yield (
            f"fusion = {scenario.fusion}: it is above n_users = {scenario.n_users}, so it acts as "
            '"and"; write that, or a lower number'
        )


def _arrival_warnings(scenario: ScenarioFields) -> Iterator[str]:
    for arrivals in dict.fromkeys(scenario.arrival_sources):
        if arrivals.capped_means(scenario.queue_size)[0] < LEAST_KEPT * arrivals.mean:
            yield (
                f"arrivals: its mean is {arrivals.mean:.3g} packets a slot, and even an empty "
                f"queue drops nearly all of them; count packets rather than bits, or raise "
                f"queue_size = {scenario.queue_size}"
            )


def _input_warnings(scenario: ScenarioFields) -> Iterator[str]:
    for name in scenario.inputs:
        levels = [source.values for source in scenario.input_sources(name)]
        if any((np.diff(own) < _FINEST_STEP * own[1:]).any() for own in levels):
            yield (
                f"inputs.{name}: two of its levels agree to six digits, so a box observation may "
                'not tell them apart; subtract what they share, or use observations="multidiscrete"'
            )
