"""The rules of one slot. They stand here and nowhere else, but for rounding (`scenario.quanta`).

The scalar env runs these functions as Python, on lists. The vector env and the solvers compile
the very same functions (see `kernels`), so they keep to what Numba accepts. Energy is in quanta.
Where chance decides, they multiply by 0 or 1: the processor could not predict a branch.

A scenario's own formulas replace `throughput` and `cost` (see `payoff`), or `recharge` (see
`scenario.battery`).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from crmac_gym.model import detector
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.fields import DETECTOR_FIELDS
from crmac_gym.scenario.fusion import quorums
from crmac_gym.scenario.quanta import harvest_quanta, sending_quanta, sensing_quanta
from crmac_gym.support.arrays import Floats

UNSENSED, FREE, BUSY = range(3)  # verdicts

Numbers: TypeAlias = Any  # a list when interpreted, an array when compiled


class Rules(NamedTuple):
    """The constants of a slot."""

    slot_ms: float
    quantum_uj: float
    capacity: float
    quantised: bool
    pu_activity: float
    active_noise: float  # at the base station, while the PU is on air
    idle_charge: float  # what a unit of interference counts for while the PU is silent
    active_charge: float  # and while it is on air
    price: float
    expected: bool  # report throughput and cost as means over the PU and the detectors
    pu_correlation: float = 0.0
    shows_verdict: bool = False

    @classmethod
    def of(cls, scenario: Scenario, quantised: bool = True, expected: bool = False) -> Rules:
        always, activity = scenario.interference_counts == "always", scenario.pu_activity
        return cls(
            slot_ms=scenario.slot_ms,
            quantum_uj=scenario.quantum_uj,
            capacity=float(scenario.capacity),
            quantised=quantised,
            pu_activity=activity,
            active_noise=1 + scenario.pu_inr,
            idle_charge=float(always),
            active_charge=1.0 if always else 1 / activity if activity else 0.0,
            price=scenario.price,
            expected=expected,
            pu_correlation=scenario.pu_correlation,
            shows_verdict=scenario.pu_hidden,
        )


class ActionTable(NamedTuple):
    """What an action [τ index, u_1 … u_N] asks for. All but `quorum` have a row for each τ."""

    airtime_ms: Numbers
    sensing: Numbers  # the energy that sensing takes
    request: Numbers  # [τ][u]: the energy that sending at that power takes
    firing: Numbers  # [τ][PU][user]: the chance that a detector fires
    quorum: Numbers  # [users taking part]: how many detectors must fire for θ = 1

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
        request = np.zeros((len(times), 1 + powers.shape[-1]))
        request[:, 1:] = sending_quanta(powers * airtime[:, None], *grid)
        firing = _firing(scenario, times) * (scenario.access == "sensed")
        return cls(airtime, sensing, request, firing, quorums(scenario.fusion, scenario.n_users))

    def as_lists(self) -> ActionTable:
        """The same table, in the form that Python indexes fastest."""
        return ActionTable(*(column.tolist() for column in self))


def _firing(scenario: Scenario, times: Floats) -> Floats:
    """A chance that is given is a target for the threshold, unless both are."""
    rate, snr_db = scenario.sample_rate_hz, scenario.per_user("sensing_snr_db")
    firing, given = np.empty((len(times), 2, scenario.n_users)), []
    for name in scenario.own_rules(DETECTOR_FIELDS):
        given.append(pu := DETECTOR_FIELDS.index(name))
        for user, column in enumerate(scenario.chance_table(name).T):
            firing[:, pu, user] = np.interp(times, scenario.sensing_times_ms, column)
    if not given:
        firing[:, 0] = detector.false_alarm(times[:, None], scenario.threshold, rate)
        firing[:, 1] = detector.detection(times[:, None], scenario.threshold, rate, snr_db)
    elif len(given) == 1:
        firing[:, 1 - pu] = detector.other_chance(firing[:, pu], times[:, None], rate, snr_db, pu)
    return firing


def takes_part(choice: Numbers, battery: Numbers, sensing: Numbers) -> Numbers:
    return (choice >= 1) & (battery >= sensing)


def sendable(request: float, battery: float, sensing: float) -> float:
    """The energy that a user who takes part sends if the channel is found free."""
    spare = battery - sensing
    return request if request < spare else spare


def found_busy(
    action_table: ActionTable, users: int, tau: int, part: Numbers, draws: Numbers
) -> bool:
    """θ: whether enough detectors fire among the users who take part, given the slot's draws."""
    chances, column = action_table.firing[tau][int(draws[3 * users])], 3 * users + 1
    voters = alarms = 0
    for user in range(users):
        voters += part[user]
        alarms += part[user] & (draws[column + user] < chances[user])
    return alarms >= action_table.quorum[voters]  # type: ignore[no-any-return]


def verdict(part: Numbers, busy: bool) -> int:
    """What the controller learns of a hidden PU."""
    anyone = False
    for joins in part:
        anyone |= joins
    return BUSY if busy else FREE if anyone else UNSENSED


def activity_after(rules: Rules, was_active: Numbers) -> Numbers:
    """The chance that the PU is on air, given whether it was in the last slot, or that chance."""
    return rules.pu_activity * (1 - rules.pu_correlation) + rules.pu_correlation * was_active


def free_chances(
    activity: float, action_table: ActionTable, tau: int, part: Numbers, tally: Numbers
) -> tuple[float, float]:
    """The chances that θ = 0 with the PU silent, and that θ = 0 with the PU on air.

    `tally` is room for one number for each user.
    """
    idle, active, voters = 1 - activity, activity, 0
    false_alarm, detection = action_table.firing[tau][0], action_table.firing[tau][1]
    for user in range(len(part)):
        if part[user]:
            voters += 1
            idle *= 1 - false_alarm[user]
            active *= 1 - detection[user]
    quorum = action_table.quorum[voters]
    if quorum > 1:
        idle = (1 - activity) * fewer_fire(quorum, false_alarm, part, tally)
        active = activity * fewer_fire(quorum, detection, part, tally)
    return idle, active


def fewer_fire(quorum: int, chances: Numbers, part: Numbers, tally: Numbers) -> float:
    """The chance of fewer alarms than `quorum`. `tally[k]` is that of k among the users so far."""
    for alarms in range(quorum):
        tally[alarms] = 0.0 if alarms else 1.0
    able = 0
    for user in range(len(part)):
        if part[user]:
            able += chances[user] > 0
            for alarms in range(quorum - 1, 0, -1):
                tally[alarms] += chances[user] * (tally[alarms - 1] - tally[alarms])
            tally[0] *= 1 - chances[user]
    total = 0.0
    for alarms in range(quorum):
        total += tally[alarms]
    return min(total, 1.0) if able >= quorum else 1.0  # rounding opens no way to θ = 1


def shannon(snr: float) -> float:
    """log2(1 + snr), kept away from log2(1), where the C library takes a slow branch."""
    return math.log2(2 + 2 * snr) - 1


def throughput(rules: Rules, airtime_ms: float, signal: float, idle: float, active: float) -> float:
    """In bit/s/Hz, for `signal` = Σ e·h. `idle` and `active` are chances, or 0 and 1 once known."""
    snr = signal * rules.quantum_uj / airtime_ms
    if rules.active_noise == 1:
        bits = (idle + active) * shannon(snr)
    else:
        bits = idle * shannon(snr) + active * shannon(snr / rules.active_noise)
    return bits * airtime_ms / rules.slot_ms


def cost(rules: Rules, leak: float, idle: float, active: float) -> float:
    """The interference charged, for `leak` = Σ e·g."""
    charge = idle * rules.idle_charge + active * rules.active_charge
    return charge * leak * rules.quantum_uj / rules.slot_ms


def on_air(signal: float, leak: float, idle: float, active: float) -> bool:
    """Whether anything can have been sent. If not, throughput and cost are 0."""
    return (signal + leak > 0.0) & (idle + active > 0.0)


def reward(price: float, throughput: Numbers, cost: Numbers) -> Numbers:
    return throughput - price * cost


def recharge(rules: Rules, left: float, harvest_uj: float) -> float:
    """The battery at the next slot."""
    battery = left + harvest_quanta(harvest_uj, rules.quantum_uj, rules.quantised)
    return battery if battery < rules.capacity else rules.capacity


def play_slot(
    rules: Rules,
    action_table: ActionTable,
    users: int,
    action: Numbers,
    before: Numbers,
    draws: Numbers,
    battery: Numbers,
    part: Numbers,
    planned: Numbers,
    tally: Numbers,
) -> tuple[float, float, float, float, bool]:
    """Play one slot. It returns the `signal`, `leak`, `idle` and `active` that it earns by, and θ.

    `draws` is one row of an episode: [g…, h…, harvest…, PU, detector draws…], and `before`
    the last slot's. `battery` moves on in place; `part` and `planned` are filled with who took
    part and the energy that each sends if θ = 0. `tally` is for `free_chances`.
    """
    tau = action[0]
    sensing, request = action_table.sensing[tau], action_table.request[tau]
    signal = leak = 0.0
    for user in range(users):
        choice, charge = action[1 + user], battery[user]
        part[user] = joins = takes_part(choice, charge, sensing)
        planned[user] = energy = sendable(request[choice], charge, sensing) * joins
        leak += energy * draws[user]
        signal += energy * draws[users + user]

    busy = found_busy(action_table, users, tau, part, draws)
    free = 0.0 if busy else 1.0
    for user in range(users):
        left = battery[user] - sensing * part[user] - planned[user] * free
        battery[user] = recharge(rules, left, draws[2 * users + user])

    if rules.expected:
        activity = activity_after(rules, before[3 * users])
        idle, active = free_chances(activity, action_table, tau, part, tally)
    else:
        active = free * draws[3 * users]
        idle = free - active
    return signal, leak, idle, active, busy


COMPILED = (
    takes_part,
    sendable,
    found_busy,
    verdict,
    activity_after,
    fewer_fire,
    free_chances,
    shannon,
    throughput,
    cost,
    on_air,
    reward,
    harvest_quanta,
    recharge,
    play_slot,
)
