import numpy as np
import pytest
import torch
from stable_baselines3.common.distributions import MultiCategoricalDistribution

from cases import TINY
from crmac_agents.learners.network import spread
from crmac_agents.learners.shared_network import SharedNetwork, user_features
from crmac_agents.learners.shared_policy import BatchedMultiCategorical
from crmac_gym.envs.problem import Problem

ENTRIES = user_features(Problem(TINY.replace(n_users=3)))
SEEN = np.random.default_rng(0).random((50, 10), dtype=np.float32)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def outputs(network, observations):
    return network(torch.from_numpy(spread(observations))).detach().numpy()


@pytest.mark.parametrize("widths", [[], [5], [6, 4]])
def test_the_plain_layers_compute_the_same(widths):
    network = SharedNetwork(ENTRIES, widths, torch.nn.Tanh, common=2, own=4)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.5)
    values, (*hidden, last) = spread(SEEN), network.plain_layers(20)
    for weights, bias in hidden:
        values = np.tanh(values @ weights + bias)
    assert values @ last[0] + last[1] == pytest.approx(outputs(network, SEEN), abs=1e-5)


def test_swapping_users_swaps_their_outputs_until_their_biases_differ():
    network = SharedNetwork(ENTRIES, [8], torch.nn.Tanh, common=2, own=1)
    swapped = SEEN[:, [0, 3, 2, 1, 6, 5, 4, 9, 8, 7]]
    expected = outputs(network, SEEN)[:, [0, 1, 4, 3, 2]]
    assert outputs(network, swapped) == pytest.approx(expected, abs=1e-6)
    torch.nn.init.normal_(network.layers[0].bias)
    alike = outputs(network, np.full((1, 10), 0.5, np.float32))
    assert len(set(alike[0, 2:].round(4))) == 3


def test_the_quick_distribution_of_actions_is_that_of_stable_baselines():
    sizes, logits = [2, 5, 5], 2 * torch.randn(30, 12)
    quick = BatchedMultiCategorical(sizes).proba_distribution(logits)
    usual = MultiCategoricalDistribution(sizes).proba_distribution(logits)
    actions = usual.sample()
    torch.testing.assert_close(quick.log_prob(actions), usual.log_prob(actions))
    torch.testing.assert_close(quick.entropy(), usual.entropy())
    torch.testing.assert_close(quick.mode(), usual.mode())

    drawn = quick.proba_distribution(logits[:1].repeat(40_000, 1)).sample()
    for axis, marginal in enumerate(usual.distribution):
        shares = np.bincount(drawn[:, axis], minlength=sizes[axis]) / len(drawn)
        assert shares == pytest.approx(marginal.probs[0].numpy(), abs=0.01)  # 4 standard errors
