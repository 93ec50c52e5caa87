"""A Stable-Baselines3 policy whose actor and critic give every user the same weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import MultiCategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from crmac_agents.learners.shared_network import SharedNetwork, places_of

_IMPOSSIBLE = -1e9  # a logit; -inf would make the entropy NaN


class SharedPolicy(ActorCriticPolicy):
    """Saved models name this class, so it stays in this module.

    `owners` has the user of each entry of an action, or None if it is shared. Models that were
    saved without it have τ, and then one entry for each user.
    """

    action_net: SharedNetwork
    value_net: SharedNetwork  # type: ignore[assignment]  # the parent's is one linear layer

    _owners: Sequence[int | None] = ()  # older pickles have none

    def __init__(
        self,
        *arguments: Any,
        entries: Sequence[Sequence[int]],
        owners: Sequence[int | None] = (),
        **keywords: Any,
    ) -> None:
        self._entries, self._owners = entries, owners
        super().__init__(*arguments, **keywords)

    def _build(self, lr_schedule: Schedule) -> None:
        assert isinstance(self.action_space, spaces.MultiDiscrete)
        assert isinstance(self.net_arch, list)
        sizes = self.action_space.nvec.tolist()
        body = self._entries, self.net_arch, self.activation_fn
        self.action_dist = BatchedMultiCategorical(sizes)
        self.mlp_extractor = MlpExtractor(self.features_dim, [], self.activation_fn, "cpu")
        everyone = [None, *range(len(self._entries))]
        logits = [places_of(self._owners or everyone, sizes, owner) for owner in everyone]
        order = np.argsort(np.concatenate(logits)).tolist()
        self.action_net = SharedNetwork(*body, len(logits[0]), len(logits[1]), order)
        self.action_net.start_orthogonal(0.01)
        self.value_net = SharedNetwork(*body, common=1).start_orthogonal(1)
        self.optimizer = torch.optim.Adam(
            self.parameters(), lr_schedule(1), fused=True, **self.optimizer_kwargs
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"entries": self._entries, "owners": self._owners}
        return super()._get_constructor_parameters() | own


class BatchedMultiCategorical(MultiCategoricalDistribution):
    """Its parent's distribution, several times faster: one softmax, with samples innermost."""

    def __init__(self, action_dims: list[int]) -> None:
        super().__init__(action_dims)
        rows = torch.split(torch.arange(sum(action_dims)), action_dims)
        self._rows = nn.utils.rnn.pad_sequence(list(rows), batch_first=True, padding_value=-1)

    def proba_distribution(self, action_logits: Tensor) -> "BatchedMultiCategorical":
        padded = nn.functional.pad(action_logits.T, (0, 0, 0, 1), value=_IMPOSSIBLE)
        rows = padded.index_select(0, self._rows.ravel() % len(padded))
        self._logits = rows.view(*self._rows.shape, -1)  # [axis, choice, sample]
        self._log_probs = self._logits.log_softmax(1)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        return self._log_probs.gather(1, actions.T[:, None].long()).sum((0, 1))

    def log_probs(self, actions: Tensor) -> Tensor:
        """By [axis, sample]."""
        return self._log_probs.gather(1, actions.T[:, None].long())[:, 0]

    def entropy(self) -> Tensor:
        return -(self._logits.softmax(1) * self._log_probs).sum((0, 1))

    def first_entropy(self) -> Tensor:
        """The entropy of the first axis, which is τ."""
        return -(self._logits[0].softmax(0) * self._log_probs[0]).sum(0)

    def sample(self) -> Tensor:
        below = self._logits.softmax(1).cumsum(1)
        return (below < torch.rand_like(below[:, :1]) * below[:, -1:]).sum(1).T

    def mode(self) -> Tensor:
        return self._log_probs.argmax(1).T


_AllAxesAtOnce = BatchedMultiCategorical  # its name in policies that earlier releases pickled whole
