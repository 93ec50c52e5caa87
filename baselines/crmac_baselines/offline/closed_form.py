"""Gives the powers that maximise the Lagrangian, by the paper's Lemmas 1 and 2."""

from typing import NamedTuple

import numpy as np

from crmac_baselines.offline.path import KnownPath, Schedule
from crmac_gym.support.arrays import Floats


def closed_form_powers(
    path: KnownPath,
    schedule: Schedule,
    sensing_times_ms: Floats,
    interference_price: float,
    energy_prices: Floats,
) -> Floats:
    """Find the powers that maximise the Lagrangian, for given multipliers.

    Users are ranked by gain over price (Lemma 1). In that order they send at P_max until the
    received power reaches a user's own water level, and that user sends just enough (Lemma 2). At
    the optimal multipliers users can tie, so these need not be the optimal, or feasible, powers.

    Args:
        path: The episode to plan for.
        schedule: Who senses, and which slots are found busy.
        sensing_times_ms: The sensing time of each slot.
        interference_price: λ, the multiplier of the interference limit.
        energy_prices: The sum of a user's energy multipliers μ from each slot on, by [slot, user].

    Returns:
        The powers in mW, by [slot, user].
    """
    times, top = np.asarray(sensing_times_ms), path.scenario.powers_mw[-1]
    gain, weights = path.episode.h * schedule.sends, path.weights(times)[:, None]
    airtime = path.scenario.slot_ms - times[:, None]
    price = interference_price * weights * path.episode.g + airtime * energy_prices
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.where(gain > 0, weights * gain / (np.log(2) * price), 0)
        order = np.argsort(-level, axis=-1, kind="stable")
        level, gain = np.take_along_axis(level, order, -1), np.take_along_axis(gain, order, -1)
        received_before = 1 + top * (np.cumsum(gain, axis=-1) - gain)
        ranked = np.where(gain > 0, np.clip((level - received_before) / gain, 0, top), 0)
    return np.take_along_axis(ranked, np.argsort(order, axis=-1), -1)


class Multipliers(NamedTuple):
    """Any non-negative values give an upper bound, for any schedule."""

    interference: float
    spending: Floats  # on: spent in a slot ≤ battery
    carrying: Floats  # on: next battery ≤ battery − spent + harvest; 0 in the last slot

    def dual_value(self, path: KnownPath, schedule: Schedule, times: Floats) -> Floats:
        """The Lagrangian's maximum. The schedule may have further leading axes."""
        prices = self.spending + self.carrying
        powers = closed_form_powers(path, schedule, times, self.interference, prices)
        sent = powers * (path.scenario.slot_ms - times[:, None])
        spent = sent + path.sensing_uj(schedule.senses, times)
        earned = (path.bits(powers) - self.interference * path.leaks(powers)) @ path.weights(times)
        # Each battery level is a variable between 0 and the most that it could hold.
        holding = prices - np.vstack([np.zeros_like(prices[:1]), self.carrying[:-1]])
        granted = (
            self.interference * path.scenario.interference_limit
            + (self.carrying * path.episode.harvest_uj).sum()
            + (np.maximum(holding, 0) * path.fullest).sum()
        )
        return np.asarray(earned - (prices * spent).sum(axis=(-2, -1)) + granted)
