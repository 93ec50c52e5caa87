"""The reward model, which learns a slot's mean throughput and cost to take noise out of rewards."""

import copy
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor, nn

from crmac_agents.learners.network import spread
from crmac_agents.learners.shared_network import SharedNetwork, places_of, user_features
from crmac_gym.envs.history import History
from crmac_gym.envs.problem import Problem
from crmac_gym.model.parts import action_parts, owners_of
from crmac_gym.support.arrays import Array

_PROBABILITY_WIDTHS, _SIZE_WIDTHS = (16, 16), (32, 32)
_LEARNING_RATE, _BETAS = 0.015, (0.9, 0.99)
_AVERAGED_SHARE = 1 / 6  # the weights that predict are a mean over about this share of the updates
_SPARSITY = 1e-4  # the penalty on each input that the probabilities use, which keeps out noise
_MEMORY = 2**21  # slots
_CANDIDATES, _MOST_OF_A_KIND = 8192, 768
_SHORTEST_WAIT, USUAL_WAIT = 64, 4096  # slots between updates
_WAIT_GROWTH = 1 / 300  # so most updates come early, when there is most to learn


class RewardModelState(TypedDict):
    """A reward model as it is saved with a run. The remembered slots are not kept."""

    network: dict[str, Tensor]
    averaged: dict[str, Tensor]
    optimiser: dict[str, Any]
    slots: int
    updates: int
    seen: list[bool]  # absent from the oldest runs


class RewardModel:
    """Regresses a slot's two outcomes, throughput and cost, on its observation and action.

    Of the problem, it uses only the layout of observations and actions, and whether a formula may
    make an outcome negative. Then its parts above and below 0 are learned apart.
    """

    def __init__(
        self, problem: Problem, seed: int, history: int = 0, longest_wait: int = USUAL_WAIT
    ) -> None:
        self._codec, self._rng = problem.action_codec, np.random.default_rng(seed)
        self._longest_wait = longest_wait
        self._sizes = np.array(self._codec.choices.sizes)
        past = History(problem.scenario, history)
        observed = problem.layout.width + past.size
        # After the observation's features, each choice comes as a number and then one-hot.
        self._edges = 2 * observed + np.cumsum([0, *(1 + self._sizes)])
        owners = owners_of(action_parts(problem.scenario))
        entries = [
            [*seen, *(2 * observed + at for at in places_of(owners, 1 + self._sizes, None, user))]
            for user, seen in enumerate(user_features(problem, history))
        ]
        self._signs = np.array([1, -1] if problem.payoff else [1], np.float32)[:, None]
        # A part that is always 0 would be learned only slowly, so it counts once it has been seen.
        self._seen = np.full(2 * len(self._signs), not problem.payoff)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self._network = _Hurdle(entries, len(self._seen))
        self._averaged = copy.deepcopy(self._network).requires_grad_(False)
        weights = self._network.parameters()
        self._optimiser = torch.optim.Adam(weights, _LEARNING_RATE, _BETAS, fused=True)
        self._observations = np.empty((_MEMORY, observed), np.float32)
        self._choices = np.empty((_MEMORY, len(self._sizes)), np.int32)
        self._outcomes = np.empty((_MEMORY, len(self._seen)), np.float32)
        self._stored = self._updates = self._slots = self._next_update = 0

    def predict(self, observations: Array, actions: Array) -> Array:
        """The mean [throughput, cost] of each slot."""
        choices = self._codec.decode(actions, (len(actions),))
        log_odds, log_sizes = self._averaged(self._inputs(observations, choices))
        parts = np.where(
            self._seen, np.asarray(log_odds.sigmoid() * log_sizes.exp()), np.float32(0)
        )
        return np.asarray((parts.reshape(len(parts), -1, 2) * self._signs).sum(axis=1))

    def learn(self, observations: Array, actions: Array, outcomes: Array) -> None:
        """Remember some slots, and make the updates that are due."""
        places = (self._stored + np.arange(len(actions))) % _MEMORY
        parts = np.maximum(outcomes[:, None] * self._signs, 0).reshape(len(places), -1)
        self._observations[places], self._outcomes[places] = observations, parts
        self._seen |= parts.any(axis=0)
        self._choices[places] = self._codec.decode(actions, (len(actions),))
        self._stored += len(actions)
        self._slots += len(actions)
        while self._next_update < self._slots:
            wait = _SHORTEST_WAIT + int(_WAIT_GROWTH * self._next_update)
            self._next_update += min(wait, self._longest_wait)
            self._update()

    def anneal(self, remaining: float) -> None:
        """Let the learning rate fall with the share of training that remains."""
        self._optimiser.param_groups[0]["lr"] = _LEARNING_RATE * remaining

    def state(self) -> RewardModelState:
        """What `restore` needs."""
        return {
            "network": self._network.state_dict(),
            "averaged": self._averaged.state_dict(),
            "optimiser": self._optimiser.state_dict(),
            "slots": self._slots,
            "updates": self._updates,
            "seen": self._seen.tolist(),
        }

    def restore(self, state: RewardModelState) -> None:
        self._network.load_state_dict(state["network"])
        self._averaged.load_state_dict(state["averaged"])
        self._optimiser.load_state_dict(state["optimiser"])
        self._slots = self._next_update = state["slots"]
        self._updates = state["updates"]
        self._seen[:] = state.get("seen", True)

    def _inputs(self, observations: Array, choices: Array) -> Tensor:
        starts, count = self._edges[:-1], len(choices)
        inputs = np.zeros((count, self._edges[-1]), np.float32)
        inputs[:, : starts[0]] = spread(observations)
        inputs[:, starts] = 4 * (choices + 0.5) / self._sizes - 2
        inputs[np.arange(count)[:, None], starts + 1 + choices] = 1
        return torch.from_numpy(inputs)

    def _update(self) -> None:
        places, shares = self._sample()
        inputs = self._inputs(self._observations[places], self._choices[places])
        outcomes, weights = map(torch.from_numpy, (self._outcomes[places], shares[:, None]))
        self._optimiser.zero_grad()
        torch.autograd.backward(self._network.loss(inputs, outcomes, weights))
        self._optimiser.step()
        for mean, new in zip(self._averaged.parameters(), self._network.parameters(), strict=True):
            mean.lerp_(new.detach(), 1 / (1 + _AVERAGED_SHARE * self._updates))
        self._updates += 1

    def _sample(self) -> tuple[Array, Array]:
        """Slots with a cost are rare, so draw them more often, with weights that undo that."""
        candidates = self._rng.integers(min(self._stored, _MEMORY), size=_CANDIDATES)
        costly = self._outcomes[candidates, 1::2].any(axis=1)
        places, shares = [], []
        for kind in (candidates[costly], candidates[~costly]):
            kept = kind[:_MOST_OF_A_KIND]
            places.append(kept)
            shares.append(np.full(len(kept), len(kind) / _CANDIDATES, np.float32) / len(kept))
        return np.concatenate(places), np.concatenate(shares)


class _Hurdle(nn.Module):
    """An outcome that is often 0: its probability of being positive, and its mean size if it is.

    The probabilities hold most of the noise. In their own network, they leave the sizes precise.
    """

    def __init__(self, entries: list[list[int]], outcomes: int) -> None:
        super().__init__()
        # Saved reward models hold the probabilities' weights under this name.
        self.chances = SharedNetwork(entries, _PROBABILITY_WIDTHS, nn.SiLU, common=outcomes)
        self.sizes = SharedNetwork(entries, _SIZE_WIDTHS, nn.SiLU, common=0, own=outcomes)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Log-odds, and the logarithm of the size, which is a sum over the users."""
        log_odds = self.chances(inputs)
        return log_odds, self.sizes(inputs).unflatten(1, (-1, log_odds.shape[1])).logsumexp(1)

    def loss(self, inputs: Tensor, outcomes: Tensor, weights: Tensor) -> Tensor:
        (log_odds, log_sizes), positive = self.forward(inputs), (outcomes > 0).float()
        probability_loss = nn.functional.binary_cross_entropy_with_logits(
            log_odds, positive, weights, reduction="sum"
        )
        first = self.chances.layers[0]
        inputs_used = torch.linalg.vector_norm(torch.stack([first.own, first.pooled]), dim=2).sum()
        # Poisson's loss is least at the mean. Dividing by the total frees it of units.
        size_losses = (weights * (positive * log_sizes.exp() - outcomes * log_sizes)).sum(0)
        totals = (weights * outcomes).sum(0).clamp(min=1e-12)
        loss: Tensor = probability_loss + _SPARSITY * inputs_used + (size_losses / totals).sum()
        return loss
