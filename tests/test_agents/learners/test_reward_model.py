import numpy as np
import pytest

from cases import CHANGED, TINY
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.learners.reward_model import RewardModel
from crmac_baselines.support.torch_state import one_torch_thread
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem

QUICK = {"n_envs": 8, "net_arch": [8], "batch_size": 32, "steps": 320}


def random_slots(rewards, episodes, seed, scenario=TINY):
    """Observations, actions and [throughput, cost]."""
    rng, envs, slots = (
        np.random.default_rng(seed),
        Batch(Problem(scenario, rewards=rewards), episodes),
        [],
    )
    envs.start(envs.draw(rng))
    while not envs.ended:
        seen, actions = envs.observations(), rng.integers([2, 4, 4], size=(episodes, 3))
        envs.step(actions)
        slots.append((seen, actions, np.c_[envs.info()["throughput"], envs.info()["cost"]]))
    return [np.concatenate(part) for part in zip(*slots, strict=True)]


@pytest.mark.parametrize(
    "scenario",
    [TINY, pytest.param(CHANGED.replace(cost_formula="-sum(p * g)"), marks=pytest.mark.slow)],
    ids=["stock", "negative"],
)
def test_sampled_outcomes_teach_it_the_expected_ones(scenario):
    model = RewardModel(Problem(scenario), seed=0)
    with one_torch_thread():
        model.learn(*random_slots("sampled", 8000, 1, scenario))
    seen, actions, means = random_slots("expected", 2000, 2, scenario)
    predicted = model.predict(seen, actions)
    assert np.all(np.square(predicted - means).mean(axis=0) < 0.1 * means.var(axis=0))
    assert predicted.mean(axis=0) == pytest.approx(means.mean(axis=0), rel=0.1)


def learner(**changes):
    return learner_class("ppo")(TINY, hyperparameters("ppo", QUICK | changes), 0)


@pytest.mark.parametrize("changes", [{"reward_model": False}, {"rewards": "expected"}])
def test_without_it_the_learner_is_paid_the_envs_rewards_in_its_scale(changes):
    trained = learner(**changes)
    trained.model.env.reset()
    _, rewards, _, infos = trained.model.env.step(np.tile([0, 3, 0], (8, 1)))
    own = [info["throughput"] - TINY.price * info["cost"] for info in infos]
    assert any(own)
    assert rewards * trained.scales.reward(TINY.price) == pytest.approx(own)


def test_a_resumed_run_keeps_it(tmp_path):
    stopped, resumed = learner(), learner()
    stopped.learn(lambda: None)
    stopped.save(tmp_path)
    seen, actions, _ = random_slots("sampled", 10, seed=0)
    learned = stopped.reward_model.predict(seen, actions).tolist()
    assert resumed.reward_model.predict(seen, actions).tolist() != learned
    resumed.restore(tmp_path, stopped.policy())
    assert resumed.reward_model.predict(seen, actions).tolist() == learned


def test_a_saved_model_without_it_is_refused_by_name(tmp_path):
    learner(reward_model=False).save(tmp_path)
    with pytest.raises(ValueError, match=r"model\.zip holds no readable reward model"):
        learner().restore(tmp_path, None)


def test_it_is_taught_each_outcome_with_the_observation_that_led_to_it():
    env, taught = learner().model.env, []
    env._model.learn = lambda seen, *_: taught.append(seen)
    shown = [env.reset(), *(env.step(np.ones((8, 3), int))[0] for _ in range(5))]
    np.testing.assert_array_equal(taught, shown[:-1])
