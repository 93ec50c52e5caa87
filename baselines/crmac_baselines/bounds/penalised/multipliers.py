"""The multipliers that tie the users together, and the step that improves those of one slot.

Each user picks its own mode in each slot, and is paid for its choice by three multipliers of that
slot and mode: the slope of a tangent for its signal, a fee for being active, and a fee of its own
for picking the mode. The base station picks a mode too, earns the tangent's intercept, and pays the
fees. In a real plan all pick the same mode, the fees cancel, and the tangent is at least the
throughput. So for any multipliers, the sum of everyone's separate optimum is an upper bound.
"""

import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.bounds.penalised.modes import Modes, best_sending, log_snr, rank, tangent
from crmac_gym.model.compiling import helper
from crmac_gym.model.rules import Rules
from crmac_gym.support.arrays import Floats

NEGLIGIBLE = 8.0  # temperatures below a maximum, past which a term is left out of its sum
_HALVINGS = 12  # of the interval in which a tangent is sought
_CLOSE_ENOUGH = 0.01  # of where a tangent touches, and in active users
_FEE_STEPS = 3


class Multipliers(NamedTuple):
    """By [slot, mode]."""

    touching: Floats  # where the tangent touches, as ln(1 + SNR)
    active_fee: Floats
    mode_fee: Floats  # and by user


class SlotWork(NamedTuple):
    worth: Floats  # [user, choice]: the best whole plan with it, less this slot's multipliers
    gains: Floats  # [user]: of being active
    signals: Floats  # [user]: its mean signal if it is
    ranked: Floats


def station_optimum(rules: Rules, modes: Modes, multipliers: Multipliers) -> float:
    """The most that the base station can earn, by its own pick of each slot's mode."""
    touching, active_fee, mode_fee = multipliers
    intercepts = [[_shared_line(rules, modes, *x)[1] for x in enumerate(row)] for row in touching]
    earned = intercepts - active_fee * modes.active - mode_fee.sum(axis=2)
    return float(earned.max(axis=1).sum())


@helper
def soft_weight(shortfall: float, temperature: float) -> float:
    """A term's weight in a log-sum-exp, over the largest's. At temperature 0 only ties count."""
    if shortfall == 0:
        return 1.0
    return math.exp(-shortfall / temperature) if shortfall < NEGLIGIBLE * temperature else 0.0


@helper
def _shared_line(rules: Rules, modes: Modes, mode: int, touching: float) -> tuple[float, float]:
    """The tangent of a mode with several active users. One that is alone earns the throughput."""
    return tangent(rules, modes, mode, touching) if modes.active[mode] > 1 else (0.0, 0.0)


@helper
def find_pay(
    rules: Rules,
    modes: Modes,
    h: float,
    slot: int,
    user: int,
    multipliers: Multipliers,
    paid: Floats,
) -> None:
    """What one user is `paid` for each choice in a slot."""
    paid[0] = multipliers.mode_fee[slot, 0, user]
    for mode in range(1, len(modes.active)):
        out = modes.first[mode]
        rate = h * _shared_line(rules, modes, mode, multipliers.touching[slot, mode])[0]
        paid[out] = multipliers.mode_fee[slot, mode, user]
        for sent in range(modes.first[mode + 1] - out - 1):
            paid[out + 1 + sent] = paid[out] + multipliers.active_fee[slot, mode] + rate * sent


@helper
def _find_gains(
    modes: Modes, mode: int, slope: float, h: Floats, temperature: float, work: SlotWork
) -> None:
    """What each user gains by being active in a mode, and the signal that it then sends."""
    out = modes.first[mode]
    for user in range(len(h)):
        worth, rate, total, energy = work.worth[user], slope * h[user], 0.0, 0.0
        best = best_sending(worth, modes, mode, rate)
        for sent in range(modes.first[mode + 1] - out - 1):
            weight = soft_weight(best - (worth[out + 1 + sent] + rate * sent), temperature)
            total, energy = total + weight, energy + weight * sent
        work.gains[user] = best - worth[out] + (temperature * math.log(total) if total > 1 else 0.0)
        work.signals[user] = h[user] * energy / total


@helper
def _clearing_fee(
    modes: Modes, mode: int, temperature: float, work: SlotWork
) -> tuple[float, float]:
    """The fee at which the mode's number of users want to be active, and their summed signal."""
    count = modes.active[mode]
    rank(work.gains, modes.worst, work.ranked)
    fee, excess, spread = -(work.ranked[count - 1] + work.ranked[count]) / 2, 0.0, 1.0
    for _ in range(_FEE_STEPS):  # of Newton's method, each by at most one temperature
        fee -= temperature * min(max(excess / spread, -1.0), 1.0)
        excess, spread, signal = -float(count), 0.0, 0.0
        for user in range(len(work.gains)):
            gain = work.gains[user] + fee
            odds = soft_weight(abs(gain), temperature)
            active = (1.0 if gain > 0 else odds) / (1 + odds)
            excess, spread = excess + active, spread + active * (1 - active)
            signal += active * work.signals[user]
        if abs(excess) < _CLOSE_ENOUGH or spread == 0:
            break
    return fee, signal


@helper
def _fit_mode(
    rules: Rules,
    modes: Modes,
    mode: int,
    h: Floats,
    touching: float,
    temperature: float,
    work: SlotWork,
) -> tuple[float, float]:
    """A tangent that touches at the signal that the users send under it, and the fee for that.

    A flatter tangent draws less signal, so the answer lies between any guess and what it draws.
    """
    low, high, fee = 0.0, np.inf, 0.0
    for halving in range(_HALVINGS):
        if halving:
            touching = (low + high) / 2
        slope = _shared_line(rules, modes, mode, touching)[0]
        _find_gains(modes, mode, slope, h, temperature, work)
        fee, signal = _clearing_fee(modes, mode, temperature, work)
        drawn = log_snr(rules, modes, mode, signal)
        if abs(drawn - touching) <= _CLOSE_ENOUGH * min(touching, 1.0):
            break
        low, high = max(low, min(touching, drawn)), min(high, max(touching, drawn))
    return touching, fee


@helper
def improve_slot(
    rules: Rules,
    modes: Modes,
    h: Floats,
    slot: int,
    multipliers: Multipliers,
    temperature: float,
    work: SlotWork,
) -> None:
    """The best multipliers for one slot, given the others'. All then value each mode alike."""
    users = range(len(h))
    for mode in range(len(modes.active)):
        own, total = multipliers.mode_fee[slot, mode], 0.0
        for user in users:
            own[user] = -work.worth[user, modes.first[mode]]
        if mode:
            guess = multipliers.touching[slot, mode]
            touching, fee = _fit_mode(rules, modes, mode, h, guess, temperature, work)
            multipliers.touching[slot, mode], multipliers.active_fee[slot, mode] = touching, fee
            total = _shared_line(rules, modes, mode, touching)[1] - fee * modes.active[mode]
            for user in users:
                gain = work.gains[user] + fee
                odds = soft_weight(abs(gain), temperature)
                own[user] -= max(gain, 0.0) + (temperature * math.log1p(odds) if odds else 0.0)
        for user in users:
            total -= own[user]
        for user in users:
            own[user] += total / len(h)
