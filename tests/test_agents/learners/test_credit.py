import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from cases import TINY
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.runs import resume, train

QUICK = {"n_envs": 16, "net_arch": [8], "batch_size": 80, "steps": 640, "user_credit": True}


def learner(name="ppo", scenario=TINY, **changes):
    return learner_class(name)(scenario, hyperparameters(name, QUICK | changes), 0)


def test_each_axis_is_credited_with_its_own_part_of_a_sum():
    model, rng = learner().model, np.random.default_rng(0)
    model.mean_reward = lambda seen, actions: seen[:, 0] + actions @ [1, 10, 100]
    actions, others = rng.integers(2, size=(2, 50, 3))
    credit = model._in_this_slot(rng.random((50, 7)), actions, others)
    assert credit.T.numpy() == pytest.approx((actions - others) * [1, 10, 100])


def test_a_battery_is_worth_the_critics_slope_until_the_episode_ends():
    trained = learner(steps=320)
    model, weights = trained.model, torch.tensor([9.0, 9, 9, 9, 9, 2, 3])
    trained.learn(lambda: None)
    model.policy.predict_values = lambda seen: seen @ weights
    seen = model.rollout_buffer.observations
    credit = model._in_stores().reshape(3, *seen.shape[:2]).numpy()
    changes = np.moveaxis(seen[1, :, -2:] - seen[0, :, -2:], -1, 0) * [[2], [3]]
    assert credit[:, 0] == pytest.approx(np.vstack([changes.sum(axis=0), changes]))
    assert changes.any()
    assert not credit[:, TINY.horizon - 1].any()


def test_it_learns_what_each_axis_is_paid_for():
    trained = learner(steps=3200, gamma=0)
    trained.model.mean_reward = lambda _, actions: 1.0 * (actions == [1, 2, 2]).sum(axis=1)
    trained.learn(lambda: None)
    assert trained.policy().predict(np.full(7, 0.5))[0].tolist() == [1, 2, 2]


@pytest.mark.slow
def test_its_run_resumes_and_its_model_is_an_ordinary_one(tmp_path):
    train("ppo", TINY, hyperparameters=QUICK, out=tmp_path)
    assert resume(tmp_path, 960).record.steps == PPO.load(tmp_path / "model.zip").num_timesteps


@pytest.mark.parametrize(
    ("name", "changes"),
    [("ppo", {"rewards": "expected"}), ("ppo", {"target_kl": 0.1}), ("ippo", {})],
)
def test_it_is_refused_without_what_it_needs(name, changes):
    with pytest.raises(ValueError, match="user_credit needs"):
        learner(name, **changes)
