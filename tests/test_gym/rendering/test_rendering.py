import copy

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from crmac_gym import Episode
from crmac_gym.envs.registration import ENV_IDS
from crmac_gym.rendering.image import _draw
from helpers import needs_native_vector, play, random_actions


def test_text_shows_the_whole_slot():
    env = gym.make("CRMAC-v0", render_mode="ansi", horizon=1)
    env.reset(options={"episode": Episode([[0.1, 3]], [[3, 0.7]], [[0.5, 0]], [True], [[0.99, 0]])})
    env.step([0, 6, 0])
    assert env.render().splitlines() == [
        "slot 1/1 | sensed 0.2 ms | PU on air | found free",
        "user 1  battery [#####...............] 0.50 uJ  g 0.11  h 2.61  sent 0.17 of 1.00 mW",
        "user 2  battery [####................] 0.40 uJ  g 2.61  h 0.70  sat out",
        "throughput so far 0.47 | mean interference 0.0322, over the limit 0.01",
    ]


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_each_mode_works_with_no_screen(env_id, capsys):
    frames = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gym.make(env_id, render_mode=mode)
        env.reset(seed=0)
        before = env.render()
        play(env, random_actions(env)[:1])
        frames[mode] = before, copy.deepcopy(env).render()
        env.close()
    assert frames["rgb_array"][0].shape == (320, 800, 3)
    assert not np.array_equal(*frames["rgb_array"])
    assert frames["human"] == (None, None)
    assert frames["ansi"][1] in capsys.readouterr().out


def test_record_video(tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(
        gym.make("CRMAC-Paper-v0", render_mode="rgb_array"), str(tmp_path / "v")
    )
    env.reset(seed=0)
    play(env, random_actions(env))
    env.close()
    assert next(tmp_path.glob("v/*.mp4")).stat().st_size > 1000


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_stable_baselines_make_vec_env(env_id):
    envs = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env(env_id, 2, seed=0)
    envs.reset()
    assert envs.get_images()[1].dtype == np.uint8


@needs_native_vector
def test_the_vector_env_renders_each_episode():
    envs = gym.make_vec("CRMAC-v0", 2, render_mode="ansi")
    env = gym.make("CRMAC-v0", render_mode="ansi")
    envs.reset(seed=0)
    env.reset(options={"episode": envs.episodes[1]})
    envs.step([[0, 0, 0], [1, 6, 2]]), env.step([1, 6, 2])
    assert envs.render()[1] == env.render() != envs.render()[0]


def test_a_frame_shows_declared_names():
    declared = {
        "choices": {"boost": {"values": [0, 1.5]}},
        "events": {"ok": {"probability": "1", "shared": True}},
        "variables": {"wear": {"max": 5, "initial": 1, "next": "wear + 2 * boost"}},
    }
    env = gym.make("CRMAC-v0", render_mode="ansi", horizon=1, **declared).unwrapped
    env.reset(seed=0)
    assert "next slot: wear 1, 1" in env.render().splitlines()
    env.step([0, 1, 1, 0, 1])
    snapshot = env._snapshot()
    shown = ["this slot: boost 0, 1.5 | ok 1", "next slot: wear 1, 4"]
    assert snapshot.as_text().splitlines()[-3:-1] == shown
    _draw(figure := Figure(), snapshot)
    assert {text.get_text() for text in figure.texts} >= set(shown)
