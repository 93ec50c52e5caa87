"""Finds what each user's charge adds to a slot's best look-ahead, for all charges at once.

A search for the best action would have to be repeated for each user, charge and g. But given a
user's choice, the best that the others can add depends on none of those. It is bounded here by the
lowest of some tangents to the throughput. Under a tangent the others do not interact, so the active
ones are those that gain most by it.
"""

from typing import NamedTuple

import numpy as np

from crmac_baselines.bounds.penalised.modes import (
    Modes,
    Moves,
    best_sending,
    log_snr,
    rank,
    tangent,
    value_left,
)
from crmac_baselines.support.threads import in_threads
from crmac_gym.model.compiling import helper, kernel
from crmac_gym.model.rules import Rules
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints

_FEWEST_TANGENTS, _TANGENT_SPACING = 8, 0.25  # the second in ln(1 + SNR)


class _Work(NamedTuple):
    own: Floats  # [user, choice]: the user's cost and the value of what it leaves
    rest: Floats  # [user, choice]: the throughput, and the best `own` of the others
    gains: Floats  # [user]: of being active
    ranked: Floats


def worth_of_charge(
    rules: Rules, modes: Modes, moves: Moves, values: Floats, g_levels: Floats, states: States
) -> Floats:
    """By [state, user, level of its g, its charge], with an empty battery at 0.

    `values` is by [user, quanta left], and `g_levels` by [user, level].
    """
    lines, users = _tangents(rules, modes), states.n_users
    g, h, battery = states.g.copy(), states.h.copy(), states.battery.astype(np.int64)
    best = np.full((len(states), *g_levels.shape, values.shape[1]), -np.inf)

    def job(thread: int, share: slice) -> None:
        own, rest = np.empty((2, users, modes.first[-1]))
        work = _Work(own, rest, np.empty(users), np.empty(users + 1))
        seen = g[share], h[share], battery[share]
        _best_by_charge(modes, moves, lines, values, g_levels, *seen, work, best[share])

    in_threads(job, len(states))
    best -= best[..., :1].copy()
    return best


def _tangents(rules: Rules, modes: Modes) -> Floats:
    """By [mode, tangent, slope or intercept]."""
    tops = [log_snr(rules, modes, *pair) for pair in enumerate(modes.most_signal)]
    count = max(_FEWEST_TANGENTS, int(max(tops) / _TANGENT_SPACING))
    return np.array(
        [
            [tangent(rules, modes, mode, touching) for touching in np.linspace(0, top, count)]
            for mode, top in enumerate(tops)
        ]
    )


@helper
def _lower_rest(
    modes: Modes, mode: int, slope: float, intercept: float, h: Floats, work: _Work
) -> None:
    """Lower `rest` to what one tangent allows, in a mode with active users."""
    out, count, total = modes.first[mode], modes.active[mode], intercept
    for user in range(len(h)):
        own = work.own[user]
        work.gains[user] = best_sending(own, modes, mode, slope * h[user]) - own[out]
        total += own[out]
    rank(work.gains, modes.worst, work.ranked)
    for place in range(count):
        total += work.ranked[place]
    for user in range(len(h)):
        others, gain, rest = total - work.own[user, out], work.gains[user], work.rest[user]
        # A user that leaves the active ones lets the next in; one that joins puts the last out.
        rest[out] = min(rest[out], others - max(gain - work.ranked[count], 0.0))
        others -= max(gain, work.ranked[count - 1])
        for sent in range(modes.first[mode + 1] - out - 1):
            rest[out + 1 + sent] = min(rest[out + 1 + sent], others + slope * h[user] * sent)


@kernel
def _best_by_charge(
    modes: Modes,
    moves: Moves,
    lines: Floats,
    values: Floats,
    g_levels: Floats,
    g: Floats,
    h: Floats,
    battery: Ints,
    work: _Work,
    best: Floats,
) -> None:
    own, rest, users = work.own, work.rest, range(g.shape[1])
    for state in range(len(best)):
        own[:], rest[:], all_out = modes.worst, np.inf, 0.0
        for user in users:
            for move in range(len(moves.choice)):
                if moves.battery[move] == battery[state, user]:
                    paid = moves.charge[move] * g[state, user]
                    own[user, moves.choice[move]] = value_left(moves, move, values[user]) - paid
            all_out += own[user, 0]
        for user in users:
            rest[user, 0] = all_out - own[user, 0]
        for mode in range(1, len(lines)):
            for line in lines[mode]:
                _lower_rest(modes, mode, line[0], line[1], h[state], work)
        for user in users:
            found = best[state, user]
            for move in range(len(moves.choice)):
                charge = moves.battery[move]
                unpaid = rest[user, moves.choice[move]] + value_left(moves, move, values[user])
                for level in range(len(found)):
                    paid = moves.charge[move] * g_levels[user, level]
                    found[level, charge] = max(found[level, charge], unpaid - paid)
