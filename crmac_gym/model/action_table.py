"""What each action asks of the batteries and the detectors, tabulated by sensing time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crmac_gym.model import detector
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import DETECTOR_FIELDS
from crmac_gym.scenario.fusion import quorums
from crmac_gym.scenario.quanta import sending_quanta, sensing_quanta
from crmac_gym.support.arrays import Floats, Numbers


class ActionTable(NamedTuple):
    """What an action [τ index, u_1 … u_N] asks for. All but `quorum` have a row for each τ."""

    airtime_ms: Numbers
    sensing: Numbers  # the energy that sensing takes, in quanta
    request: Numbers  # [τ][u]: the energy that sending at that power takes
    firing: Numbers  # [τ][PU][user]: the probability that a detector fires
    quorum: Numbers  # [active users]: how many detectors must fire for θ = 1
    time_ms: Numbers = ()  # τ itself. An older pickle lacks this and the next
    power_mw: Numbers = ()  # [τ][u]: the power that u names

    @classmethod
    def of(cls, scenario: Scenario, quantised: bool = True) -> ActionTable:
        """The scenario's own sensing times and powers."""
        times, powers = np.array(scenario.sensing_times_ms), np.array(scenario.powers_mw)
        return cls.offering(scenario, times, powers, quantised)

    @classmethod
    def offering(
        cls, scenario: Scenario, times: Floats, powers: Floats, quantised: bool
    ) -> ActionTable:
        """Any sensing times, with one row of powers for all of them or one row for each."""
        airtime = scenario.slot_ms - times
        grid = scenario.quantum_uj, quantised
        sensing = sensing_quanta(scenario.sensing_power_mw * times, *grid)
        power_mw = np.zeros((len(times), 1 + powers.shape[-1]))
        power_mw[:, 1:] = powers
        request = sending_quanta(power_mw * airtime[:, None], *grid)
        firing = _firing(scenario, times)
        quorum = quorums(scenario.fusion, scenario.n_users)
        return cls(airtime, sensing, request, firing, quorum, times, power_mw)

    def as_lists(self) -> ActionTable:
        """The same table, in the form that Python indexes fastest."""
        return ActionTable(*(column.tolist() for column in self))


def _firing(scenario: Scenario, times: Floats) -> Floats:
    """A probability that is given is a target for the threshold, unless both are given."""
    rate, snr_db = scenario.sample_rate_hz, scenario.per_user("sensing_snr_db")
    firing, given = np.zeros((len(times), 2, scenario.n_users)), []
    if scenario.access == "chosen":
        return firing
    for name in scenario.own_rules(DETECTOR_FIELDS):
        given.append(pu := DETECTOR_FIELDS.index(name))
        for user, column in enumerate(scenario.chance_table(name).T):
            firing[:, pu, user] = np.interp(times, scenario.sensing_times_ms, column)
    if not given:
        firing[:, 0] = detector.false_alarm(times[:, None], scenario.threshold, rate)
        firing[:, 1] = detector.detection(times[:, None], scenario.threshold, rate, snr_db)
    elif len(given) == 1:
        firing[:, 1 - pu] = detector.other_probability(
            firing[:, pu], times[:, None], rate, snr_db, pu
        )
    return firing
