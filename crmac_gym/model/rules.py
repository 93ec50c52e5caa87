"""The built-in rules of one slot, in its three stages: decide, pay and recharge.

The single env runs these functions as Python, on lists. The vector envs compile all of them, and
the solver's tables those that they need (see `compiling`), so they keep to what Numba accepts.
Energy is in quanta, and `scenario.quanta` holds the roundings. Where an outcome is random they
multiply by 0 or 1, because the processor could not predict a branch. `users` is `range(N)`, which
Python would be slow to make anew for each loop.

A scenario's formulas can supply the pay and recharge stages in place of these rules: see `stages`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.draws import DrawStarts
from crmac_gym.scenario import Scenario
from crmac_gym.scenario.quanta import harvest_quanta
from crmac_gym.support.arrays import Numbers

UNSENSED, FREE, BUSY = range(3)  # the sensing decisions


class Rules(NamedTuple):
    """The constants of a slot."""

    slot_ms: float
    quantum_uj: float
    capacity: float
    quantised: bool
    pu_activity: float
    noise_on_air: float  # at the base station, while the PU is on air
    charge_silent: float  # what a unit of interference counts for while the PU is silent
    charge_on_air: float  # and while it is on air
    price: float
    expected: bool  # report throughput and cost as means over the PU and the detectors
    pu_correlation: float = 0.0
    pu_hidden: bool = False
    queue_size: float = 0.0

    @classmethod
    def of(cls, scenario: Scenario, quantised: bool = True, expected: bool = False) -> Rules:
        always, activity = scenario.interference_counts == "always", scenario.pu_activity
        return cls(
            slot_ms=scenario.slot_ms,
            quantum_uj=scenario.quantum_uj,
            capacity=float(scenario.capacity),
            quantised=quantised,
            pu_activity=activity,
            noise_on_air=1 + scenario.pu_inr,
            charge_silent=float(always),
            charge_on_air=1.0 if always else 1 / activity if activity else 0.0,
            price=scenario.price,
            expected=expected,
            pu_correlation=scenario.pu_correlation,
            pu_hidden=scenario.pu_hidden,
            queue_size=float(scenario.queue_size),
        )


# Decide: who senses, what the detectors find, and what that takes from the batteries.


def decide(
    action_table: ActionTable,
    draw_starts: DrawStarts,
    users: range,
    action: Numbers,
    draws: Numbers,
    battery: Numbers,
    active: Numbers,
    planned: Numbers,
) -> bool:
    """The first stage. It returns θ, and takes what the users spend out of `battery`.

    It fills `active` with who senses, and `planned` with the energy that each sends if θ = 0.
    """
    tau = action[0]
    sensing, request = action_table.sensing[tau], action_table.request[tau]
    for user in users:
        choice, charge = action[1 + user], battery[user]
        active[user] = senses = is_active(choice, charge, sensing)
        planned[user] = sendable(request[choice], charge, sensing) * senses
        battery[user] = charge - sensing * senses
    busy = found_busy(action_table, draw_starts, users, tau, active, draws)
    free = not busy
    for user in users:
        battery[user] -= planned[user] * (active[user] & free)
    return busy


def is_active(choice: Numbers, battery: Numbers, sensing: Numbers) -> Numbers:
    """Whether a user is active: it has chosen to sense, and can pay for that."""
    return (choice >= 1) & (battery >= sensing)


def sendable(request: float, battery: float, sensing: float) -> float:
    """The energy that an active user sends if the channel is found free."""
    spare = battery - sensing
    return request if request < spare else spare


def found_busy(
    action_table: ActionTable,
    draw_starts: DrawStarts,
    users: range,
    tau: int,
    active: Numbers,
    draws: Numbers,
) -> bool:
    """θ: whether enough of the active users' detectors fire, given the slot's draws."""
    firing, first = (
        action_table.firing[tau][int(draws[draw_starts.pu_active])],
        draw_starts.detector_draws,
    )
    voters = alarms = 0
    for user in users:
        voters += active[user]
        alarms += active[user] & (draws[first + user] < firing[user])
    return alarms >= action_table.quorum[voters]  # type: ignore[no-any-return]


def sensing_decision(active: Numbers, busy: bool) -> int:
    """`BUSY`, `FREE`, or `UNSENSED` if nobody was active. It is all that a hidden PU shows."""
    anyone = False
    for senses in active:
        anyone |= senses
    return BUSY if busy else FREE if anyone else UNSENSED


# The probabilities of what the first stage finds, for expected rewards and for the solvers.


def activity_after(rules: Rules, was_active: Numbers) -> Numbers:
    """The probability that the PU is on air, given whether it was in the last slot, or a belief."""
    return rules.pu_activity * (1 - rules.pu_correlation) + rules.pu_correlation * was_active


def free_probabilities(
    activity: float, action_table: ActionTable, tau: int, active: Numbers, tally: Numbers
) -> tuple[float, float]:
    """The probabilities that θ = 0 with the PU silent, and that θ = 0 with the PU on air.

    `tally` is room for one number for each user.
    """
    free_silent, free_on_air, voters = 1 - activity, activity, 0
    false_alarm, detection = action_table.firing[tau][0], action_table.firing[tau][1]
    for user in range(len(active)):
        if active[user]:
            voters += 1
            free_silent *= 1 - false_alarm[user]
            free_on_air *= 1 - detection[user]
    quorum = action_table.quorum[voters]
    if quorum > 1:
        free_silent = (1 - activity) * fewer_fire(quorum, false_alarm, active, tally)
        free_on_air = activity * fewer_fire(quorum, detection, active, tally)
    return free_silent, free_on_air


def fewer_fire(quorum: int, firing: Numbers, active: Numbers, tally: Numbers) -> float:
    """The probability of fewer alarms than `quorum`. `tally[k]` is that of k among those so far."""
    for alarms in range(quorum):
        tally[alarms] = 0.0 if alarms else 1.0
    able = 0
    for user in range(len(active)):
        if active[user]:
            able += firing[user] > 0
            for alarms in range(quorum - 1, 0, -1):
                tally[alarms] += firing[user] * (tally[alarms - 1] - tally[alarms])
            tally[0] *= 1 - firing[user]
    total = 0.0
    for alarms in range(quorum):
        total += tally[alarms]
    return min(total, 1.0) if able >= quorum else 1.0  # rounding opens no way to θ = 1


# Pay: the slot's throughput and cost. `free_silent` and `free_on_air` are as in
# `free_probabilities`, or 0 and 1 once the outcome is known.


def known_outcome(busy: bool, pu: float) -> tuple[float, float]:
    """`free_silent` and `free_on_air` for the outcome that happened."""
    free = 1 - busy
    return free - free * pu, free * pu


def signal_and_leak(
    draw_starts: DrawStarts, users: range, planned: Numbers, draws: Numbers
) -> tuple[float, float]:
    """Σ e·h and Σ e·g, for the energies e that the users plan to send."""
    signal = leak = 0.0
    for user in users:
        signal += planned[user] * draws[draw_starts.h + user]
        leak += planned[user] * draws[draw_starts.g + user]
    return signal, leak


def may_have_sent(signal: float, leak: float, free_silent: float, free_on_air: float) -> bool:
    """If not, throughput and cost are 0."""
    return (signal + leak > 0.0) & (free_silent + free_on_air > 0.0)


def shannon(snr: float) -> float:
    """log2(1 + snr), kept away from log2(1), where the C library takes a slow branch."""
    return math.log2(2 + 2 * snr) - 1


def throughput(
    rules: Rules, airtime_ms: float, signal: float, free_silent: float, free_on_air: float
) -> float:
    """In bit/s/Hz."""
    snr = signal * rules.quantum_uj / airtime_ms
    if rules.noise_on_air == 1:
        bits = (free_silent + free_on_air) * shannon(snr)
    else:
        bits = free_silent * shannon(snr) + free_on_air * shannon(snr / rules.noise_on_air)
    return bits * airtime_ms / rules.slot_ms


def cost(rules: Rules, leak: float, free_silent: float, free_on_air: float) -> float:
    """The interference that is charged, over the noise power."""
    charge = free_silent * rules.charge_silent + free_on_air * rules.charge_on_air
    return charge * leak * rules.quantum_uj / rules.slot_ms


def reward(price: float, throughput: Numbers, cost: Numbers) -> Numbers:
    return throughput - price * cost


# Recharge: the batteries and the queues at the next slot.


def recharge(rules: Rules, left: float, harvest_uj: float) -> float:
    battery = left + harvest_quanta(harvest_uj, rules.quantum_uj, rules.quantised)
    return battery if battery < rules.capacity else rules.capacity


def dropped(queue_size: float, backlog: Numbers, arrivals: Numbers) -> Numbers:
    """The arrivals that find no room behind the `backlog`, which is what the slot did not serve."""
    excess = backlog + arrivals - queue_size
    return (excess + abs(excess)) / 2  # the larger of it and 0, for numbers and arrays alike


def next_queue(queue_size: float, backlog: Numbers, arrivals: Numbers) -> Numbers:
    return backlog + arrivals - dropped(queue_size, backlog, arrivals)


COMPILED = (
    decide,
    is_active,
    sendable,
    found_busy,
    sensing_decision,
    activity_after,
    free_probabilities,
    fewer_fire,
    known_outcome,
    signal_and_leak,
    may_have_sent,
    shannon,
    throughput,
    cost,
    reward,
    harvest_quanta,
    recharge,
)
