"""The fusion rule: how many detectors must fire for the channel to be found busy."""

import numpy as np

from crmac_gym.support.arrays import Ints


def quorums(fusion: str | int, users: int) -> Ints:
    """By the number of active users. Each is at least 1, so that θ = 0 when nobody senses."""
    active = np.arange(users + 1)
    if isinstance(fusion, int):
        return active.clip(1, min(fusion, users))
    return np.maximum({"or": 0 * active, "and": active, "majority": (active + 1) // 2}[fusion], 1)
