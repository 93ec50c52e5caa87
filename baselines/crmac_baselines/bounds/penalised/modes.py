"""What one user can do in a slot, in the form that lets the users be taken one at a time.

A *mode* is a sensing time with a number of active users. With like detectors it fixes the
probability of each sensing decision. A user's *choice* is a mode, with sitting out or with the
energy that it sends. A *move* is a choice made from a given battery. Users are tied together only
by the mode, and by the logarithm of their summed signal Σ e·h, which a tangent bounds from above.
"""

import math
from typing import NamedTuple

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.model.compiling import helper
from crmac_gym.model.rules import Rules, cost, free_probabilities, is_active, sendable, throughput
from crmac_gym.support.arrays import Array, Floats, Ints

_OUT_OF_REACH = 1e3  # in units of the largest throughput


class Modes(NamedTuple):
    """By mode. In mode 0 nobody senses."""

    tau: Ints
    active: Ints  # how many users
    airtime_ms: Floats
    free_silent: Floats
    free_on_air: Floats
    most_signal: Floats
    first: Ints  # its first choice, which is to sit out. The next ones send 0, 1, … quanta
    worst: float  # stands for the value of an impossible choice, where −∞ would give NaN


class Moves(NamedTuple):
    """By move. The indices are unsigned, which spares the kernels a test for negative ones."""

    battery: Array
    choice: Array
    left_if_free: Array
    left_if_busy: Array
    free: Floats  # the probability that the channel is found free
    charge: Floats  # price × expected cost, at g = 1


def modes_of(problem: Problem) -> Modes:
    scenario, table, rules = problem.scenario, problem.action_table, problem.rules
    users, affordable = scenario.n_users, np.flatnonzero(table.sensing <= scenario.capacity)
    tau = np.append(0, affordable.repeat(users))
    count = np.append(0, np.tile(np.arange(1, users + 1), len(affordable)))
    activity, tally = scenario.pu_activity, np.empty(users)
    silent, on_air = np.transpose(
        [
            free_probabilities(activity, table, time, np.arange(users) < active, tally)
            for time, active in zip(tau, count, strict=True)
        ]
    ).copy()
    most_energy = np.minimum(table.request[tau, -1], scenario.capacity - table.sensing[tau])
    strongest = np.sort([h.values.max() for h in scenario.per_user("h")])[::-1]
    most_signal = most_energy.clip(0) * np.append(0, strongest.cumsum())[count]
    first = np.append(0, np.where(count, 2 + most_energy, 1).cumsum()).astype(np.int64)
    airtime = table.airtime_ms[tau]
    largest = max(
        throughput(rules, *mode) for mode in zip(airtime, most_signal, silent, on_air, strict=True)
    )
    return Modes(tau, count, airtime, silent, on_air, most_signal, first, -_OUT_OF_REACH * largest)


def moves_of(problem: Problem, modes: Modes) -> Moves:
    table, rules, moves = problem.action_table, problem.rules, []
    for mode, (tau, out) in enumerate(zip(modes.tau, modes.first, strict=False)):
        sensing, found_free = table.sensing[tau], (modes.free_silent[mode], modes.free_on_air[mode])
        for battery in range(problem.scenario.capacity + 1):
            moves.append((battery, out, battery, battery, sum(found_free), 0.0))
            if is_active(modes.active[mode], battery, sensing):
                kept = battery - sensing
                for sent in sorted({sendable(x, battery, sensing) for x in table.request[tau, 1:]}):
                    charge = rules.price * cost(rules, sent, *found_free)
                    moves.append(
                        (battery, out + 1 + sent, kept - sent, kept, sum(found_free), charge)
                    )
    columns = np.transpose(moves).copy()
    return Moves(*columns[:4].astype(np.uint32), *columns[4:])


@helper
def value_left(moves: Moves, move: int, values: Floats) -> float:
    """The mean, over the sensing decision, of the value of the charge that a move leaves."""
    free, if_busy = moves.free[move], values[moves.left_if_busy[move]]
    mean: float = if_busy + free * (values[moves.left_if_free[move]] - if_busy)
    return mean


@helper
def log_snr(rules: Rules, modes: Modes, mode: int, signal: float) -> float:
    """ln(1 + SNR), the scale on which tangents are placed."""
    return math.log1p(signal * rules.quantum_uj / modes.airtime_ms[mode])


@helper
def tangent(rules: Rules, modes: Modes, mode: int, touching: float) -> tuple[float, float]:
    """The slope and intercept of a line on or above a mode's throughput, at every signal.

    The throughput is concave in the signal. The line touches it where `log_snr` is `touching`.
    """
    airtime, silent, on_air = (
        modes.airtime_ms[mode],
        modes.free_silent[mode],
        modes.free_on_air[mode],
    )
    snr = math.expm1(touching)
    signal = snr * airtime / rules.quantum_uj
    slope = silent / (1 + snr) + on_air / (rules.noise_on_air + snr)
    slope *= rules.quantum_uj / rules.slot_ms / math.log(2)
    return slope, throughput(rules, airtime, signal, silent, on_air) - slope * signal


@helper
def best_sending(worth: Floats, modes: Modes, mode: int, rate: float) -> float:
    """The most that an active user gets in a mode: its choice's `worth`, plus `rate` a quantum."""
    best, out = -np.inf, modes.first[mode]
    for sent in range(modes.first[mode + 1] - out - 1):
        best = max(best, worth[out + 1 + sent] + rate * sent)
    return best


@helper
def rank(gains: Floats, worst: float, ranked: Floats) -> None:
    """Fill `ranked` with the gains from the highest down, and then one far below them all."""
    for user in range(len(gains)):
        place = user
        while place and ranked[place - 1] < gains[user]:
            ranked[place] = ranked[place - 1]
            place -= 1
        ranked[place] = gains[user]
    ranked[len(gains)] = ranked[len(gains) - 1] + worst
