"""Makes one figure of many scores, as in Agarwal and others, 2021 (arXiv:2108.13264)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crmac_gym.support.arrays import Floats

_RESAMPLES, _SEED = 10_000, 0


class Summary(NamedTuple):
    """One agent's normalised scores, over tasks and seeds.

    Attributes:
        iqm: Their interquartile mean, which leaves out the lowest and the highest quarter.
        low: The lower end of a 95% interval, from a bootstrap that draws seeds within each task.
            With one seed for each task there is nothing to draw, and both ends are `iqm`.
        high: Its upper end.
        tasks: The tasks that it covers.
        trials: The number of scores.
    """

    iqm: float
    low: float
    high: float
    tasks: tuple[str, ...]
    trials: int


def summarise(scores: Mapping[str, Sequence[float]]) -> Summary:
    """From each task's scores. The order of tasks and of seeds does not matter."""
    rng, by_task = np.random.default_rng(_SEED), [np.sort(scores[task]) for task in sorted(scores)]
    drawn = np.hstack([rng.choice(own, (_RESAMPLES, len(own))) for own in by_task])
    low, high = np.percentile(_interquartile_mean(drawn), [2.5, 97.5])
    iqm = _interquartile_mean(np.concatenate(by_task))
    return Summary(float(iqm), float(low), float(high), tuple(scores), drawn.shape[1])


def _interquartile_mean(scores: Floats) -> Floats:
    """Along the last axis."""
    count = scores.shape[-1]
    return np.asarray(np.sort(scores)[..., count // 4 : count - count // 4].mean(axis=-1))
