"""Works out the probability of each action under a Stable-Baselines3 policy that samples."""

from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, softmax
from stable_baselines3 import DQN
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy

from crmac_baselines.scoring.exact import raise_if_not_exact
from crmac_baselines.support.packages import package_of
from crmac_gym.spaces.actions import ActionCodec
from crmac_gym.support.arrays import Array, Floats


def has_known_probabilities(model: Any) -> bool:
    policy = getattr(model, "policy", model)
    asked = [model.predict, getattr(policy, "predict", None), getattr(policy, "_predict", None)]
    if any(package_of(getattr(one, "__module__", None)) != "stable_baselines3" for one in asked):
        return False
    return isinstance(policy, ActorCriticPolicy | SACPolicy) or isinstance(model, DQN)


def refuse_state_dependent_noise(model: object) -> None:
    """Only `learn` redraws that noise, so `predict` would use one draw for every episode."""
    policy = getattr(model, "policy", model)
    if getattr(getattr(policy, "actor", policy), "use_sde", False):
        raise ValueError(
            "Cannot score a model with use_sde=True as it samples: outside training, its "
            "exploration noise is one fixed draw. Score its mean action with deterministic=True, "
            "or without --sample."
        )


def samples_row_by_row(model: object) -> bool:
    """DQN tosses one coin for a whole batch."""
    return has_known_probabilities(model) and not isinstance(model, DQN)


def action_probabilities(model: Any, observations: Array, codec: ActionCodec) -> Floats:
    """Probabilities by [observation, flat action]."""
    if isinstance(model, DQN):
        count, rate = codec.grid.count, model.exploration_rate
        greedy = model.predict(observations, deterministic=True)[0]
        return np.asarray(rate / count + (1 - rate) * np.equal.outer(greedy, np.arange(count)))
    joint = np.ones((len(observations), 1))
    for axis in _axis_probabilities(getattr(model, "policy", model), observations, codec):
        joint = (joint[:, :, None] * axis[:, None, :]).reshape(len(joint), -1)
    return joint


def _axis_probabilities(
    policy: BasePolicy, observations: Array, codec: ActionCodec
) -> list[Floats]:
    """The axes of an action are sampled independently."""
    policy.set_training_mode(False)
    with torch.no_grad():
        tensor = policy.obs_to_tensor(observations)[0]
        if isinstance(policy, SACPolicy):
            mean, log_std, _ = policy.actor.get_action_dist_params(tensor)
            return _bin_probabilities(
                mean, log_std.exp(), [np.arctanh(e) for e in codec.box_edges()]
            )
        assert isinstance(policy, ActorCriticPolicy)
        distribution = policy.get_distribution(tensor).distribution
        if isinstance(distribution, torch.distributions.Normal):
            return _bin_probabilities(distribution.mean, distribution.stddev, codec.box_edges())
        axes: list[Any] = distribution if isinstance(distribution, list) else [distribution]
        if not all(isinstance(axis, torch.distributions.Categorical) for axis in axes):
            raise_if_not_exact(
                f"the policy draws from a {type(axes[0]).__name__} distribution, and has no "
                "action_probabilities() to describe it"
            )
        return [softmax(_floats(axis.logits), axis=1) for axis in axes]


def _bin_probabilities(
    mean: torch.Tensor, spread: torch.Tensor, edges: list[Floats]
) -> list[Floats]:
    centre, scale = _floats(mean), _floats(spread)
    below = [ndtr((inner - centre[:, [i]]) / scale[:, [i]]) for i, inner in enumerate(edges)]
    return [np.diff(probability, prepend=0, append=1) for probability in below]


def _floats(tensor: torch.Tensor) -> Floats:
    return tensor.cpu().numpy().astype(np.float64)
