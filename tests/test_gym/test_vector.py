import copy
import gc

import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, SHOWERS, UNEQUAL, WEATHER
from crmac_gym import Episode
from crmac_gym.envs.registration import ENV_IDS
from helpers import HAS_NATIVE_VECTOR, needs_native_vector, play, random_actions

VARIANTS = [(env_id, {}) for env_id in ENV_IDS] + [
    ("CRMAC-v0", {"scenario": UNEQUAL, "observations": "discrete", "rewards": "expected"}),
    ("CRMAC-v0", {"observations": "multidiscrete", "h": {"mean": 1, "levels": 40}}),
    ("CRMAC-v0", {"scenario": ENDLESS, "observations": "discrete", "rewards": "expected"}),
    ("CRMAC-v0", {"scenario": HIDDEN, "harvest_uj": [WEATHER, SHOWERS], "rewards": "expected"}),
]


@needs_native_vector
@pytest.mark.parametrize(("env_id", "keywords"), VARIANTS)
def test_it_equals_the_scalar_env_to_the_bit(env_id, keywords):
    envs, env = gym.make_vec(env_id, 5, **keywords), gym.make(env_id, **keywords)
    first, actions = envs.reset(seed=3)[0], random_actions(envs)
    steps = [envs.step(action) for action in actions]
    assert all(step[0] in envs.observation_space for step in steps)
    for i, episode in enumerate(envs.episodes):
        np.testing.assert_array_equal(env.reset(seed=None if i else 3)[0], first[i])
        assert env.unwrapped.episode == episode
        for one, many in zip(play(env, [action[i] for action in actions]), steps, strict=True):
            assert one[:4] == tuple(part[i].tolist() for part in many[:4])
            assert one[4] == {key: many[4][key][i] for key in one[4]}


@needs_native_vector
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_autoreset_is_laid_out_as_gymnasiums_own(mode):
    mode = gym.vector.AutoresetMode(mode)
    native = gym.make_vec("CRMAC-v0", 2, horizon=2, autoreset_mode=mode)
    synced = gym.make_vec("CRMAC-v0", 2, "sync", {"autoreset_mode": mode}, horizon=2)
    options = {"episode": Episode.sample({"horizon": 2}, 0)}
    native.reset(seed=0, options=options), synced.reset(seed=0, options=options)
    assert native.metadata["autoreset_mode"] is native.autoreset_mode is mode
    for step in range(5):
        ours, theirs = (envs.step(np.full((2, 3), 3)) for envs in (native, synced))
        np.testing.assert_array_equal(ours[0][:, 0], theirs[0][:, 0])
        np.testing.assert_equal(ours[2:4], theirs[2:4])
        assert ours[4].keys() == theirs[4].keys()
        if step < 2:
            np.testing.assert_array_equal(ours[1], theirs[1])
            for info in (ours[4], theirs[4]):
                info["final_obs"] = list(info.get("final_obs", []))
            np.testing.assert_equal(ours[4], theirs[4])


@needs_native_vector
def test_refused_calls_change_nothing_and_results_are_not_reused():
    envs = gym.make_vec("CRMAC-v0", 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.ones((2, 3)))
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    with pytest.raises(ValueError, match=r"\[0, 7, 1\] is out of range"):
        envs.step([[0, 1, 1], [0, 7, 1]])
    with pytest.raises(ValueError, match="1 episodes for 2 envs"):
        envs.reset(options={"episode": envs.episodes[:1]})
    with pytest.raises(ValueError, match="reset_mask"):
        envs.reset(options={"reset_mask": np.array([True, False])})
    actions = random_actions(envs)
    kept = [envs.step(action) for action in actions]
    np.testing.assert_equal(kept, [copy.deepcopy(twin.step(action)) for action in actions])


@needs_native_vector
def test_too_many_envs_are_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match=r"num_envs = 1000000000.*GB"):
        gym.make_vec("CRMAC-v0", 10**9)


@needs_native_vector
def test_a_list_of_seeds_and_get_attr_work_as_in_gymnasiums_own():
    native, synced = (gym.make_vec("CRMAC-v0", 2, mode) for mode in (None, "sync"))
    for seed in ([3, 4], None, [None, 9]):
        np.testing.assert_array_equal(native.reset(seed=seed)[0], synced.reset(seed=seed)[0])
    for name in ("scenario", "episode", "action_space"):
        assert native.get_attr(name) == synced.get_attr(name)
    with pytest.raises(ValueError, match="1 seeds for 2 envs"):
        native.reset(seed=[1])
    with pytest.raises(AttributeError, match="sync"):
        native.get_attr("nothing")


@needs_native_vector
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_refused_env_is_deleted_quietly():
    with pytest.raises(ValueError, match="horizon"):
        gym.make_vec("CRMAC-v0", 2, horizon=0)
    gc.collect()


@pytest.mark.skipif(HAS_NATIVE_VECTOR, reason="needs an old Gymnasium")
def test_an_old_gymnasium_is_told_which_version_is_needed():
    with pytest.raises(ImportError, match=r"needs Gymnasium 1\.1"):
        import crmac_gym.vector  # noqa: F401


def test_costs_stay_floats_when_the_first_env_has_none():
    envs = gym.make_vec("CRMAC-v0", 2, "sync", rewards="expected")
    envs.reset(seed=0)
    cost = envs.step(np.array([[0, 0, 0], [0, 6, 6]]))[4]["cost"]
    assert cost[0] == 0 < cost[1] < 1


def test_the_stable_baselines_env_matches_its_dummy_vec_env():
    sb3 = pytest.importorskip("crmac_gym.sb3")
    from stable_baselines3.common.vec_env import DummyVecEnv

    ours = sb3.CrmacVecEnv(2, UNEQUAL)
    theirs = DummyVecEnv([lambda: gym.make("CRMAC-v0", scenario=UNEQUAL)] * 2)
    for envs in (ours, theirs):
        envs.seed(0)
        envs.set_options([{"episode": Episode.sample(UNEQUAL, seed)} for seed in (1, 2)])
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for _ in range(3):
        (observations, *rest), (expected, *others) = (
            e.step(np.array([[0, 3, 2], [1, 0, 3]])) for e in (ours, theirs)
        )
        np.testing.assert_equal(rest[:2], others[:2])
        np.testing.assert_equal(
            [{"TimeLimit.truncated": False} | info for info in rest[2]], others[2]
        )
        np.testing.assert_array_equal(observations[:, [0, 5, 6]], expected[:, [0, 5, 6]])
    assert "terminal_observation" in rest[2][0]
