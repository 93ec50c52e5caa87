import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, TINY, WITH_MEMORY
from crmac_agents.learners import hyperparameters, learner_class
from crmac_gym.sb3 import CrmacVecEnv

DEEP = ["ppo", "ppo-lagrangian", "dqn", "sac"]


def learner(name, scenario, **changes):
    quick = {"n_envs": 8, "net_arch": [8], "batch_size": 32, "steps": 320}
    replay = {} if "ppo" in name else {"learning_starts": 200, "buffer_size": 400}
    return learner_class(name)(scenario, hyperparameters(name, quick | replay | changes), 0)


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.parametrize("scenario", [ENDLESS, HIDDEN, WITH_MEMORY["own weather"][0]])
def test_with_memory_it_learns_and_its_plain_weights_act_like_the_model(name, scenario):
    trained = learner(name, scenario)
    before = trained.policy()
    trained.learn(lambda: None)
    after = trained.policy()
    assert np.all(np.any(after.layers[0][0] != before.layers[0][0], axis=1))  # every input counts
    seen = np.random.default_rng(0).random((100, *CrmacVecEnv(1, scenario).observation_space.shape))
    assert after.predict(seen)[0] == pytest.approx(
        trained.model.predict(seen, deterministic=True)[0], abs=1e-5
    )


def test_a_continuing_task_is_discounted():
    assert learner("ppo", TINY).model.gamma == 1
    assert learner("ppo", ENDLESS, continuing_gamma=0.9).model.gamma == 0.9
    assert learner("ppo", ENDLESS, gamma=0.999).model.gamma == 0.999
    for name, setting in [("dqn", "gamma"), ("ppo", "continuing_gamma")]:
        with pytest.raises(ValueError, match=f"^{setting} = 1: .* below 1"):
            learner(name, ENDLESS, **{setting: 1})


def test_on_a_continuing_task_the_multiplier_moves_after_each_rollout():
    trained = learner(
        "ppo-lagrangian", ENDLESS.replace(horizon=500, interference_limit=0), steps=480
    )
    trained.learn(lambda: None)
    assert trained.multiplier == pytest.approx(20 * 1.075**2 * trained.scales.price)


@pytest.mark.parametrize("reward_model", [True, False])
def test_sharing_weights_can_be_switched_off(reward_model):
    trained = learner("ppo", TINY, shared_weights=False, reward_model=reward_model)
    trained.learn(lambda: None)
    assert [weights.shape for weights, _ in trained.policy().layers] == [(14, 8), (8, 10)]


def test_the_multiplier_falls_by_a_bounded_step_under_a_negative_cost():
    trained = learner("ppo-lagrangian", TINY.replace(cost_formula="-1"))
    env, unit = trained.priced_env, trained.scales.price
    trained.multiplier, env.slots_played, env.total_cost = 3 * unit, 3, -3.0
    trained.before_rollout()
    assert trained.multiplier / unit == pytest.approx(3 - 0.3 * 1.01)


@pytest.mark.parametrize(("name", "train_freq"), [("dqn", 1), ("dqn", 4), ("sac", 1)])
def test_after_resuming_every_counted_step_is_learned_from(tmp_path, name, train_freq):
    stopped = learner(name, TINY, train_freq=train_freq)
    stopped.learn(lambda: None)
    stopped.save(tmp_path)
    resumed, reported = learner(name, TINY, train_freq=train_freq, steps=416), []
    resumed.steps = stopped.steps
    resumed.restore(tmp_path, stopped.policy())
    resumed.learn(lambda: reported.append((resumed.steps, resumed.model.replay_buffer.size())))
    assert [steps for steps, _ in reported] == list(range(320, 416, 8 * train_freq))
    assert 8 * reported[0][1] >= 200
    assert (resumed.steps, resumed.model._n_updates) == (416, len(reported))
    last_rate = resumed.settings["learning_rate"] * 8 * train_freq / 416
    network = resumed.model.policy if name == "dqn" else resumed.model.actor
    assert network.optimizer.param_groups[0]["lr"] == pytest.approx(last_rate)


def test_a_resumed_dqn_explores_as_its_schedule_says(tmp_path):
    learner("dqn", TINY).save(tmp_path)
    resumed, rates = learner("dqn", TINY, steps=960), []
    resumed.steps = 240
    resumed.restore(tmp_path, None)
    resumed.learn(lambda: rates.append(resumed.model.exploration_rate))
    assert (rates[0], rates[-1]) == pytest.approx((0.55, 0.1))
