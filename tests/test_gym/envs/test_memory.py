"""The envs with memory and without a last slot."""

import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, EVERYTHING, HIDDEN, SLOW, TINY, WEATHER
from crmac_gym import Episode, Scenario
from helpers import needs_native_vector, play


def test_draws_follow_their_chains():
    scenario = EVERYTHING.replace(horizon=100_000, pu_activity=0.3)
    episode = Episode.sample(scenario, 0)
    assert np.array_equal(*episode.harvest_uj.T)
    for walk, chances in (
        (scenario.h.nearest(episode.h[:, 1]), scenario.h.transitions),
        (scenario.harvest_uj.nearest(episode.harvest_uj[:, 0]), WEATHER["transitions"]),
        (episode.pu_active.astype(int), [[0.91, 0.09], [0.21, 0.79]]),
    ):
        counts = np.zeros(np.shape(chances))
        np.add.at(counts, (walk[:-1], walk[1:]), 1)
        assert counts / counts.sum(axis=1, keepdims=True) == pytest.approx(
            np.array(chances), abs=0.012
        )


def test_an_observation_shows_the_last_harvest_and_pu():
    env = gym.make("CRMAC-v0", scenario=EVERYTHING)
    episode = Episode.sample(EVERYTHING, 0).replace(
        harvest_uj=[[0.75] * 2, [0, 0], [0.2] * 2],
        pu_active=[0, 1, 0],
        harvest_before_uj=0.2,
        pu_active_before=True,
    )
    first = env.reset(options={"episode": episode})[0].tolist()
    seen = np.array([first, *(step[0] for step in play(env, [[0, 0, 0]] * 3))])
    assert seen[:, 7:].tolist() == [[0.25, 1], [1, 0], [0, 1], [0.25, 0]]
    assert seen[0, 5] == 0.5  # the harvest before the first slot is not credited


def test_a_hidden_pu_shows_only_the_verdict():
    env = gym.make("CRMAC-v0", scenario=HIDDEN, observations="multidiscrete")
    episode = Episode.sample(HIDDEN, 0).replace(
        pu_active=[1, 1, 0, 0],
        detector_draws=[[0.999] * 2, [0, 0], [0, 0], [0, 0]],
        harvest_uj=np.full((4, 2), 0.8),
    )
    assert env.reset(options={"episode": episode})[0][-1] == 0
    steps = play(env, [[0, 1, 0], [0, 0, 0], [0, 0, 1]])
    assert [step[0][-1] for step in steps] == [1, 0, 2]


def test_a_continuing_task_is_truncated_at_a_true_next_state():
    flipping = {"values": [1, 2], "transitions": [[0, 1], [1, 0]]}
    env = gym.make("CRMAC-v0", scenario=ENDLESS, g=flipping, observations="multidiscrete")
    assert env.observation_space.nvec[0] == 1
    first = env.reset(seed=0)[0]
    steps = play(env, [[0, 2, 2]] * 5)
    assert [step[2:4] for step in steps] == [(False, False)] * 4 + [(False, True)]
    assert [step[0][:2] for step in steps] == [[0, (first[1] + slot) % 2] for slot in range(1, 6)]


def test_stable_baselines_is_told_to_bootstrap():
    envs = pytest.importorskip("crmac_gym.sb3").CrmacVecEnv(2, ENDLESS)
    envs.reset()
    *_, ended, infos = [envs.step(np.ones((2, 3))) for _ in range(5)][-1]
    assert ended.all()
    assert infos[1]["TimeLimit.truncated"] is True
    assert infos[1]["terminal_observation"][0] == 1


@pytest.mark.parametrize(
    "change", [{"g": SLOW}, {"pu_correlation": 0.5}, {"harvest_shared": True}, {"continuing": True}]
)
def test_the_unquantised_env_refuses_by_name(change):
    with pytest.raises(ValueError, match=f"quantised = False.* {next(iter(change))};"):
        gym.make("CRMAC-Continuous-v0", **change)


def test_frames_show_what_is_remembered():
    env = gym.make("CRMAC-v0", scenario=EVERYTHING, render_mode="ansi")
    episode = Episode.sample(EVERYTHING, 0).replace(harvest_before_uj=0.8, pu_active_before=1)
    env.reset(options={"episode": episode})
    assert "last harvest 0.80 uJ | PU on air" in env.render()


@needs_native_vector
def test_envs_train_on_a_list_of_episodes():
    episodes = [Episode.sample(EVERYTHING, seed) for seed in range(3)]
    env = gym.make("CRMAC-v0", scenario=EVERYTHING, episodes=episodes)
    envs = gym.make_vec("CRMAC-v0", 30, scenario=EVERYTHING, episodes=episodes)
    envs.reset(seed=5)
    met = [env.reset(seed=None if k else 5) and env.unwrapped.episode for k in range(30)]
    assert met == envs.episodes
    assert set(met) == set(episodes)
    with pytest.raises(ValueError, match="needs horizon = 20"):
        gym.make("CRMAC-v0", episodes=episodes)


@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": ENDLESS},
        {"h": [Scenario().h, TINY.h], "powers_mw": np.linspace(0, 1, 3), "horizon": np.int64(4)},
        {"scenario": EVERYTHING, "episodes": [Episode.sample(EVERYTHING, 0)]},
    ],
)
def test_a_spec_is_json_and_makes_the_same_env(keywords):
    env = gym.make("CRMAC-v0", **keywords)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.problem == env.unwrapped.problem


def test_a_subclass_may_restate_a_field_but_not_change_it():
    env = gym.make("CRMAC-Solar-v0").unwrapped
    env.horizon, env.scenario = 200, Scenario.preset("solar")
    with pytest.raises(AttributeError, match="make a new env with continuing="):
        env.continuing = False
