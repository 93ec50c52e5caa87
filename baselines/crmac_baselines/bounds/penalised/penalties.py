"""The penalties for foresight, and how they are fitted.

Φ_k(b, gains) is the worth of a user's charge b in slot k. V_k is its exact mean over the gains, and
W_k is the exact mean of V_{k+1} over the harvest, by the charge that slot k leaves. In each slot a
user pays Φ_k − V_k for knowing the gains. For knowing the harvest and the sensing decision, it pays
V_{k+1} of its next battery less the mean of W_k over that decision. Each has mean 0 given what a
causal policy knows, whatever Φ is.

The V cancel, but for the first. So a plan's penalised return is Σ V_0, plus in each slot the
expected reward and the users' mean W, less their Φ.

Φ reads the user's own g and h, and how strong the other users' channels are, since a good channel
is worth little when others have one too. Each pair of levels has a whole number for its *strength*.
The others' strengths are added up, so the sum's distribution is an exact convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from crmac_baselines.bounds.penalised.charge_worth import worth_of_charge
from crmac_baselines.bounds.penalised.modes import Modes, Moves
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.states import States, nearest_levels
from crmac_gym.support.arrays import Floats, Ints

MOST_BINS = 16  # of the others' summed strength
_STRONGEST = 12
_SAMPLES_PER_BIN = 40  # at each level of h


@dataclass(frozen=True)
class SlotPenalty:
    """Φ_k. Users with the same distributions form a group, and share their tables."""

    scenario: Scenario
    groups: Ints  # [user]
    strength: Ints  # [group, h, g]
    bins: Ints  # [group, the others' summed strength]
    worth: Floats  # [group, h, bin, g, charge]

    def at(self, g: Floats, h: Floats) -> Floats:
        """By [..., user, charge], for gains by [..., user]."""
        g_level, h_level = _levels(self.scenario, g, h)
        others = _of_others(self.strength[self.groups, h_level, g_level])
        return np.asarray(self.worth[self.groups, h_level, self.bins[self.groups, others], g_level])

    def mean(self) -> Floats:
        """V_k, by [user, charge]."""
        pairs = _pair_probabilities(self.scenario, self.groups)
        sums = _sum_probabilities(self.strength, pairs, self.groups)
        count = self.worth.shape[2]
        bins = [np.bincount(*group, count) for group in zip(self.bins, sums, strict=True)]
        return np.asarray(np.einsum("uhrgb,uhg,ur->ub", self.worth, pairs, bins)[self.groups])


@dataclass(frozen=True)
class Penalties:
    slots: list[SlotPenalty]
    values: Floats  # W, by [slot, user, quanta left]
    start: float  # Σ V_0

    def at(self, g: Floats, h: Floats) -> Floats:
        """Φ by [slot, user, charge], for one episode's gains."""
        return np.array([slot.at(*gains) for slot, *gains in zip(self.slots, g, h, strict=True)])


def groups_of(scenario: Scenario) -> Ints:
    kinds = list(zip(*map(scenario.per_user, ("g", "h", "harvest_uj")), strict=True))
    return np.unique([kinds.index(kind) for kind in kinds], return_inverse=True)[1]


def fit_penalties(
    problem: Problem,
    modes: Modes,
    moves: Moves,
    visited: list[States],
    slot_done: Callable[[], None],
) -> Penalties:
    """Go backward through the states that a good policy has `visited` in each slot."""
    scenario, groups, slots = problem.scenario, groups_of(problem.scenario), []
    g_levels = _padded([g.values for g in scenario.per_user("g")])
    values = np.zeros((scenario.horizon, scenario.n_users, scenario.capacity + 1))
    for slot, states in reversed(list(enumerate(visited))):
        samples = worth_of_charge(problem.rules, modes, moves, values[slot], g_levels, states)
        slots.append(_fit_slot(scenario, groups, states, samples, values[slot]))
        mean = slots[-1].mean()
        if slot:
            values[slot - 1] = _before_harvest(problem, mean)
        slot_done()
    start = mean[range(scenario.n_users), scenario.initial_quanta].sum()
    return Penalties(slots[::-1], values, float(start))


def _before_harvest(problem: Problem, values: Floats) -> list[Floats]:
    return [
        (
            own[problem.battery_rule.levels_reached(user, harvest.values)] * harvest.probabilities
        ).sum(axis=1)
        for user, (own, harvest) in enumerate(
            zip(values, problem.scenario.per_user("harvest_uj"), strict=True)
        )
    ]


def _fit_slot(
    scenario: Scenario, groups: Ints, states: States, samples: Floats, values: Floats
) -> SlotPenalty:
    """Φ is the mean of the samples by group, h and bin. They are by [state, user, g, charge]."""
    g_level, h_level = _levels(scenario, states.g, states.h)
    pairs, group = _pair_probabilities(scenario, groups), np.broadcast_to(groups, h_level.shape)
    overall = samples.mean(axis=(0, 1))

    # A channel's strength is what the user's own charge then earns, beyond its worth if kept.
    battery, users = states.battery.astype(np.int64), np.arange(len(groups))
    held = np.take_along_axis(samples, battery[..., None, None], axis=3)[..., 0]
    earned = held - (values[users, battery] - values[:, 0])[..., None]
    by_pair = _means(earned, (group, h_level), pairs.shape[:2], earned.mean(axis=(0, 1)))
    by_pair = np.where(pairs > 0, by_pair, np.nan)
    above = np.nan_to_num(by_pair - np.nanmin(by_pair, axis=(1, 2), keepdims=True))
    strength = np.rint(_STRONGEST * above / (above.max() or 1)).astype(np.int64)

    # Bins are about equally likely, and no more than there are samples for.
    fewest = len(states) * np.bincount(groups).min() // pairs.shape[1]
    count = int(np.clip(fewest // _SAMPLES_PER_BIN, 1, MOST_BINS))
    sums = _sum_probabilities(strength, pairs, groups)
    bins = np.minimum(count * (sums.cumsum(axis=1) - sums / 2), count - 1).astype(np.int64)
    in_bin = bins[groups, _of_others(strength[groups, h_level, g_level])]

    by_h = _means(samples, (group, h_level), pairs.shape[:2], overall)
    worth = _means(samples, (group, h_level, in_bin), (*pairs.shape[:2], count), by_h[:, :, None])
    return SlotPenalty(scenario, groups, strength, bins, worth)


def _means(
    samples: Floats, cells: tuple[Ints, ...], shape: tuple[int, ...], if_empty: Floats
) -> Floats:
    """The mean in each cell. `cells` index the samples' first two axes, and the rest are kept."""
    sums, counts = np.zeros((*shape, *samples.shape[2:])), np.zeros(shape)
    np.add.at(sums, cells, samples)
    np.add.at(counts, cells, 1)
    counts = counts.reshape(shape + (1,) * (samples.ndim - 2))
    return np.where(counts > 0, sums / np.maximum(counts, 1), if_empty)


def _levels(scenario: Scenario, g: Floats, h: Floats) -> tuple[Ints, Ints]:
    return nearest_levels(scenario.per_user("g"), g), nearest_levels(scenario.per_user("h"), h)


def _of_others(strengths: Ints) -> Ints:
    return np.asarray(strengths.sum(axis=-1, keepdims=True) - strengths)


def _pair_probabilities(scenario: Scenario, groups: Ints) -> Floats:
    """By [group, h, g]."""
    members = np.unique(groups, return_index=True)[1]
    g, h = (_padded([x.probabilities for x in scenario.per_user(gain)])[members] for gain in "gh")
    return np.asarray(h[:, :, None] * g[:, None])


def _sum_probabilities(strength: Ints, pairs: Floats, groups: Ints) -> Floats:
    """The distribution of the other users' summed strength, by [group, sum]."""
    each = np.array(
        [
            np.bincount(own.ravel(), probabilities.ravel(), strength.max() + 1)
            for own, probabilities in zip(strength, pairs, strict=True)
        ]
    )
    members = np.unique(groups, return_index=True)[1]
    return np.array(
        [reduce(np.convolve, each[np.delete(groups, user)], np.ones(1)) for user in members]
    )


def _padded(rows: list[Floats]) -> Floats:
    """With zeros, for users that have fewer levels than others."""
    return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
