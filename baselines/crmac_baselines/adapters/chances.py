"""The chance of each action under a model that samples."""

from typing import Any

import numpy as np

from crmac_baselines.adapters.asking import blaming_policy
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.support.arrays import Array, Floats


def from_sb3(model: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3") for kind in type(model).__mro__)


def has_chances(model: Any) -> bool:
    if hasattr(model, "action_probabilities"):
        return True
    if not from_sb3(model):
        return False
    from crmac_baselines.adapters.sb3_sampling import has_known_chances

    return has_known_chances(model)


def chances_of(model: Any, observations: Array, codec: ActionCodec) -> Floats:
    """By [observation, flat action]."""
    if not hasattr(model, "action_probabilities"):
        from crmac_baselines.adapters.sb3_sampling import action_chances

        return action_chances(model, observations, codec)
    with blaming_policy():
        chances = np.asarray(model.action_probabilities(observations), dtype=np.float64)
        shape = (len(observations), codec.grid.count)
        if chances.shape != shape:
            raise ValueError(f"action_probabilities has shape {chances.shape}, not {shape}")
        totals = chances.sum(axis=1, keepdims=True)
        if not (chances.min() >= 0 and np.abs(totals - 1).max() < 1e-4):
            raise ValueError("each row of action_probabilities must be ≥ 0 and sum to 1")
    return np.asarray(chances / totals)
