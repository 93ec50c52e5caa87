import json

import pytest

from cases import TINY
from crmac_agents.learners import hyperparameters, learner_class

QUICK = {"n_envs": 2, "net_arch": [4], "batch_size": 8, "steps": 24, "reward_model": False}
REPLAY = {"learning_starts": 8, "buffer_size": 100}


def trained(name, changes):
    settings = hyperparameters(name, QUICK | ({} if name == "ppo" else REPLAY) | changes)
    learner = learner_class(name)(TINY, json.loads(json.dumps(settings)), 0)  # as a run stores it
    learner.learn(lambda: None)
    return learner.model


@pytest.mark.parametrize("name", ["ppo", "dqn", "sac"])
def test_every_default_of_stable_baselines_is_accepted(name):
    defaults = learner_class(name).further_settings()
    assert defaults.items() <= hyperparameters(name, defaults).items()


@pytest.mark.parametrize(
    ("name", "changes", "updates"),
    [
        ("dqn", {"gradient_steps": -1}, 16),
        ("dqn", {"train_freq": (2, "step")}, 4),
        ("dqn", {"train_freq": '(2, "step")'}, 4),
        ("dqn", {"train_freq": [2, "episode"], "n_envs": 1}, 3),
        ("dqn", {"max_grad_norm": 0.5, "n_steps": 3, "exploration_fraction": 0}, 8),
        ("sac", {"ent_coef": "auto_0.1", "target_entropy": -1.5, "sde_sample_freq": -1}, 8),
        ("sac", {"ent_coef": "auto", "target_entropy": "auto", "learning_starts": 0}, 12),
        ("ppo", {"target_kl": "None", "clip_range_vf": None, "sde_sample_freq": -1}, 2),
        ("ppo", {"clip_range_vf": 0.2, "normalize_advantage": False, "ent_coef": 0}, 2),
    ],
)
def test_documented_values_train(name, changes, updates):
    assert trained(name, changes)._n_updates == updates


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("dqn", "gradient_steps", 0),
        ("dqn", "train_freq", (1, "episode")),
        ("dqn", "train_freq", (1, "slot")),
        ("dqn", "train_freq", [1]),
        ("dqn", "optimize_memory_usage", True),
        ("dqn", "exploration_final_eps", 2),
        ("sac", "ent_coef", "auto_0"),
        ("sac", "target_entropy", None),
        ("sac", "use_sde", True),
        ("ppo", "ent_coef", "auto_0.1"),
        ("ppo", "target_kl", -1),
        ("ppo", "gamma", 1.5),
        ("ppo", "learning_rate", lambda remaining: remaining),
    ],
)
def test_other_values_are_refused_by_name(name, key, value):
    with pytest.raises(ValueError, match=key):
        trained(name, {key: value})


def test_verbose_leaves_standard_output_to_the_results(capsys):
    trained("ppo", {"verbose": 1, "target_kl": 1e-12})
    out, err = capsys.readouterr()
    assert not out
    assert "Using cpu" in err
    assert "Early stopping" in err
