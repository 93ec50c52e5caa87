"""Reads a Stable-Baselines3 actor's likeliest actions straight from its logits.

`predict` builds and normalises a distribution only to take its mode, which doubles the time of an
exact evaluation. The largest logit is the same action.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.policies import ActorCriticPolicy

from crmac_gym.model.compiling import kernel
from crmac_gym.support.arrays import Array, Ints

_ROWS_IN_CACHE = 2048


def has_greedy_actions(model: Any) -> bool:
    """Only for the library's own classes: a subclass might act differently."""
    return (
        type(model) in (PPO, A2C)
        and type(model.policy) is ActorCriticPolicy
        and "predict" not in vars(model) | vars(model.policy)
        and isinstance(model.action_space, spaces.MultiDiscrete | spaces.Discrete)
    )


def greedy_actions(model: Any, observations: Array) -> Ints:
    policy, space = model.policy, model.action_space
    sizes = np.atleast_1d(space.n if isinstance(space, spaces.Discrete) else space.nvec)
    actions = np.empty((len(observations), len(sizes)), dtype=np.int64)
    if policy.training:
        policy.set_training_mode(False)
    with torch.inference_mode():
        batch = policy.obs_to_tensor(observations)[0]
        for first in range(0, len(batch), _ROWS_IN_CACHE):
            features = policy.extract_features(batch[first : first + _ROWS_IN_CACHE])
            features = features if policy.share_features_extractor else features[0]
            logits = policy.action_net(policy.mlp_extractor.forward_actor(features))
            if not _first_largest(logits.cpu().numpy(), sizes, actions[first:]):
                raise ValueError("The policy's network gives NaN; its training has diverged.")
    return actions.reshape(len(actions), *space.shape)


@kernel
def _first_largest(logits: Array, sizes: Ints, actions: Ints) -> bool:
    """Each axis's argmax. False if any logit is NaN."""
    sound = True
    for row in range(len(logits)):
        start = 0
        for axis in range(len(sizes)):
            own, best, top = logits[row, start:], 0, -np.inf
            for choice in range(sizes[axis]):
                logit = own[choice]
                sound &= logit == logit
                best, top = (choice if logit > top else best), (logit if logit > top else top)
            actions[row, axis], start = best, start + sizes[axis]
    return sound
