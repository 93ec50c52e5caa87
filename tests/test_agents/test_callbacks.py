import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from cases import TINY
from crmac_agents.callbacks import RegretCallback
from crmac_baselines import evaluate
from crmac_gym.sb3 import CrmacVecEnv
from setups import opinionated, through


def learner(envs):
    return opinionated(PPO, envs, n_steps=16, batch_size=16, n_epochs=1)


def test_its_env_gets_the_training_statistics():
    training = VecNormalize(CrmacVecEnv(4, TINY))
    callback = RegretCallback(VecNormalize(CrmacVecEnv(1, TINY), training=False))
    model = learner(training).learn(64, callback)
    assert callback.history[-1][1] == evaluate(through(model, training.normalize_obs), TINY)


def test_it_says_at_the_start_that_it_will_simulate():
    model, callback = (
        learner(CrmacVecEnv(4, TINY, quantised=False, actions="box")),
        RegretCallback(),
    )
    with pytest.warns(UserWarning, match="will simulate.*not quantised"):
        model.learn(64, callback)
    assert callback.history[-1][1].episodes == 4000


@pytest.mark.parametrize("episodes", [None, 5])
def test_it_fails_before_the_first_step_or_not_at_all(episodes):
    model = learner(CrmacVecEnv(4, TINY))
    with pytest.raises(ValueError, match="space"):
        model.learn(64, RegretCallback("default", episodes=episodes))
    assert model.num_timesteps == 0

    callback = RegretCallback(TINY, every=8, episodes=episodes)
    callback._on_rollout_start = lambda: setattr(callback, "problem", "default")
    assert model.learn(64, callback).num_timesteps == 64
    assert callback.history == []
