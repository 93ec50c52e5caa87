"""A network that gives every user the same weights, so what one user teaches holds for all."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

from crmac_agents.learners.network import Layer
from crmac_gym.envs.history import History
from crmac_gym.envs.problem import Problem


class SharedLayer(nn.Module):
    """Maps user i's values x_i to x_i @ own + mean_j(x_j) @ pooled + bias_i."""

    def __init__(self, inputs: int, outputs: int, biases: int) -> None:
        super().__init__()
        bound = inputs**-0.5  # as in nn.Linear
        self.own = nn.Parameter(torch.empty(inputs, outputs).uniform_(-bound, bound))
        self.pooled = nn.Parameter(torch.empty(inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(biases, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        """`values` is [user, sample, entry]."""
        return values @ self.own + (values.sum(0) @ (self.pooled / len(values)) + self.bias)

    def plain(self, users: int) -> tuple[Tensor, Tensor]:
        """The same map as one matrix and one row, on all the users' values side by side."""
        same, mean = torch.eye(users), torch.full((users, users), 1 / users)
        weights = torch.kron(same, self.own) + torch.kron(mean, self.pooled)
        return weights, self.bias.expand(users, 1, -1).flatten()[None].clone()


class SharedNetwork(nn.Module):
    """A perceptron of shared layers, where `entries[i]` lists the inputs that user i starts from.

    The first layer has a bias for each user, which lets unequal users differ. The outputs are
    `common` values, averaged over the users, and then `own` values for each user in turn.
    If there is an `order`, output j is then the one at `order[j]`.
    """

    _order: Tensor | None = None  # older pickles have none

    def __init__(
        self,
        entries: Sequence[Sequence[int]],
        widths: Sequence[int],
        activation: type[nn.Module],
        common: int,
        own: int = 0,
        order: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if list(order) != sorted(order):
            self._order = torch.tensor(order)
        self._entries, self._common, self._activate = torch.tensor(entries), common, activation()
        first, *later = pairwise([len(entries[0]), *widths, common + own])
        self.layers = [SharedLayer(*first, biases=len(entries))]
        self.layers += [SharedLayer(*shape, biases=1) for shape in later]
        self.stack = nn.ModuleList(self.layers)  # so that torch finds their weights

    def start_orthogonal(self, output_gain: float) -> "SharedNetwork":
        """The usual first weights for PPO."""
        for layer in self.layers:
            nn.init.orthogonal_(layer.own, output_gain if layer is self.layers[-1] else 2**0.5)
            nn.init.zeros_(layer.pooled)
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.layers[0](inputs.T[self._entries].mT.contiguous())
        for layer in self.layers[1:]:
            values = layer(self._activate(values))
        return self._collect(values)

    @torch.no_grad()
    def plain_layers(self, inputs: int) -> list[Layer]:
        """The weights and biases of the ordinary perceptron that computes the same."""
        users = len(self._entries)
        layers = [list(layer.plain(users)) for layer in self.layers]
        layers[0][0] = torch.eye(inputs)[:, self._entries.ravel()] @ layers[0][0]
        layers[-1] = [
            self._collect(part.reshape(len(part), users, -1).transpose(0, 1)) for part in layers[-1]
        ]
        return [Layer(weights.numpy(), bias[0].numpy()) for weights, bias in layers]

    def _collect(self, values: Tensor) -> Tensor:
        if self._common == values.shape[2]:
            return values.mean(0)
        common, own = torch.tensor_split(values, [self._common], dim=2)
        outputs = torch.cat([common.mean(0), *own], dim=1)
        return outputs if self._order is None else outputs[:, self._order]


def places_of(owners: Sequence[int | None], widths: Iterable[int], *whose: int | None) -> list[int]:
    """Where some users' numbers lie, if each entry of an action has `widths` of them in a row.

    As in `owners`, None stands for the shared entries.
    """
    spans = pairwise(accumulate(map(int, widths), initial=0))
    return [
        place
        for owner, span in zip(owners, spans, strict=True)
        if owner in whose
        for place in range(*span)
    ]


def user_features(problem: Problem, slots: int = 0) -> list[list[int]]:
    """For each user, where the `spread` of a box observation has its own and the common entries.

    `slots` of history follow the observation.
    """
    layout, history = problem.layout, History(problem.scenario, slots)
    size, features = layout.width + history.size, []
    for user in range(layout.users):
        past = [layout.width + entry for entry in history.entries_of(user)]
        entries = [*layout.seen_by(user), *past]
        features.append([*entries, *(size + entry for entry in entries)])
    return features
