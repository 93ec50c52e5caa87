"""The sums that a policy earned in each episode, from which every figure of a score follows."""

from typing import NamedTuple

import numpy as np

from crmac_baselines.support.episodes import standard_error
from crmac_gym.support.arrays import Floats, Ints


class Sample(NamedTuple):
    """Arrays with one entry for each episode. An exact score has one entry: the expected sums."""

    throughput: Floats
    cost: Floats
    returns: Floats
    slots: Floats
    groups: Ints  # episodes of different groups are independent
    measured: Floats  # the metrics' sums, by [column, episode]
    reference_returns: Floats | None = None  # of the optimal policy, on the same episodes
    unsettled: bool = False  # a long run's warm-up was too short
    cut_short: bool = False  # it may have been

    def stderr_of(self, values: Floats) -> float:
        """The standard error of the mean of one value for each episode."""
        count = int(self.groups.max()) + 1
        if count == len(values):
            return standard_error(values)
        deviations = np.bincount(self.groups, values - values.mean())
        return standard_error(np.asarray(deviations, dtype=np.float64)) * count / len(values)

    def per_slot(self, sums: Floats) -> float:
        return float(sums.mean()) / float(self.slots.mean())

    def stderr_per_slot(self, sums: Floats) -> float:
        """The standard error of `per_slot`, which is a ratio if wrappers vary episodes' lengths."""
        slots = float(self.slots.mean())
        return self.stderr_of(sums - self.per_slot(sums) * (self.slots - slots)) / slots
