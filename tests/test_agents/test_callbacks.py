import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CallbackList, EvalCallback, EveryNTimesteps
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from cases import TINY
from crmac_agents.callbacks import RegretCallback
from crmac_baselines import evaluate
from crmac_baselines.support.episodes import HELD_OUT_SEED
from crmac_gym import CrmacEnv
from crmac_gym.sb3 import CrmacVecEnv
from setups import opinionated, through


def learner(envs):
    return opinionated(PPO, envs, n_steps=16, batch_size=16, n_epochs=1)


def test_its_env_gets_the_training_statistics():
    training = VecNormalize(CrmacVecEnv(4, TINY))
    callback = RegretCallback(VecNormalize(CrmacVecEnv(1, TINY), training=False))
    model = learner(training).learn(64, callback)
    assert callback.history[-1][1] == evaluate(through(model, training.normalize_obs), TINY)


@pytest.mark.filterwarnings("ignore:RegretCallback")
def test_it_warns_of_an_env_that_normalises_by_other_statistics():
    training, scored = (gym.wrappers.NormalizeObservation(CrmacEnv(TINY)) for _ in range(2))
    with pytest.warns(UserWarning, match="other statistics.*obs_rms"):
        model = learner(training).learn(16, RegretCallback(scored, episodes=5))
    scored.obs_rms = training.obs_rms
    assert "other statistics" not in evaluate(model, scored, episodes=5).note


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


@pytest.mark.parametrize(
    "parent",
    [
        lambda child: EvalCallback(monitored(), child, eval_freq=8, verbose=0),
        lambda child: EvalCallback(monitored(), CallbackList([child]), eval_freq=8, verbose=0),
        lambda child: EvalCallback(monitored(), callback_after_eval=child, eval_freq=8, verbose=0),
        lambda child: EveryNTimesteps(32, child),
    ],
)
def test_as_a_child_it_scores_when_it_is_called(parent):
    callback = RegretCallback(TINY)
    model = learner(VecMonitor(CrmacVecEnv(4, TINY)))
    untrained = evaluate(model, TINY)
    model.learn(64, parent(callback))
    assert callback.history[0] == (32, untrained)


def monitored():
    return VecMonitor(CrmacVecEnv(1, TINY))


def test_it_warns_once_of_a_wrapper_that_its_score_leaves_out():
    class Noisy(gym.ObservationWrapper):
        def observation(self, observation):
            return observation + self.np_random.normal(0, 0.1)

    callback = RegretCallback(CrmacEnv(TINY), every=8)
    with pytest.warns(UserWarning, match="Left out.*Noisy") as told:
        learner(Noisy(CrmacEnv(TINY))).learn(16, callback)
    assert (len(told), len(callback.history)) == (1, 3)


def test_a_long_run_is_simulated_on_few_and_held_out_episodes():
    scenario = TINY.replace(continuing=True, n_users=12)
    callback = RegretCallback()
    with pytest.warns(UserWarning, match="will simulate 200 episodes|Few episodes") as told:
        model = learner(CrmacVecEnv(4, scenario)).learn(64, callback)
    assert "will simulate 200 episodes" in str(told[0].message)
    assert callback.history[-1][1] == evaluate(model, scenario, episodes=200, seed=HELD_OUT_SEED)
