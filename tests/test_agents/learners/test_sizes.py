import pytest

from cases import TINY
from crmac_agents.runs import train


@pytest.mark.parametrize(
    ("name", "changes", "start"),
    [
        ("ppo", {"n_steps": 1e7}, "n_steps = 10,000,000: with n_envs = "),
        ("ppo", {"n_envs": 1e9}, "n_envs = 1,000,000,000: with horizon = 3,"),
        ("ppo", {"n_envs": 1e7}, "n_envs = 10,000,000: "),
        ("ppo", {"net_arch": [100_000, 100_000]}, r"net_arch = \[100000, 100000\]"),
        ("ppo-lagrangian", {"n_steps": 1e300}, "n_steps = 1"),
        ("dqn", {"buffer_size": 1e10}, "buffer_size = 10,000,000,000: the replay buffer"),
        ("dqn", {"batch_size": 1e9}, "batch_size = 1,000,000,000: a batch"),
        ("dqn", {"n_steps": 1e7}, "n_steps = 10,000,000: with batch_size = "),
        ("sac", {"buffer_size": 1e10}, "buffer_size = 10,000,000,000"),
        ("sac", {"net_arch": [1] * 1000}, "net_arch has 1,000 layers"),
        ("post-decision", {"n_envs": 1e9}, "n_envs = 1,000,000,000"),
    ],
)
def test_an_oversize_setting_is_refused_by_name_with_the_limit(name, changes, start):
    with pytest.raises(ValueError, match=f"^{start}.*the limit is"):
        train(name, TINY, hyperparameters=changes)


@pytest.mark.parametrize("name", ["ppo", "post-decision"])
def test_a_long_horizon_is_blamed_for_its_own_size(name):
    with pytest.raises(ValueError, match=r"^horizon = 100,000: .*the limit is 4 GB"):
        train(name, TINY.replace(horizon=10**5, n_users=8))
