"""Faults that other environments are known for, over every registered id."""

import copy
import pickle
import warnings

import gymnasium as gym
import matplotlib.figure  # noqa: F401 (an old one warns as it loads, which is not the env's doing)
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from crmac_gym.envs.registration import ENV_IDS
from helpers import play, random_actions


@pytest.fixture(params=ENV_IDS)
def env(request):
    return gym.make(request.param)


def last_flags(env):
    return (False, True) if env.spec.id == "CRMAC-Solar-v0" else (True, False)


def three_episodes(env, action_seed):
    episodes = []
    for seed in (0, None, None, None):
        env.reset(seed=seed)
        episodes.append(env.unwrapped.episode)
        play(env, random_actions(env, action_seed)[: 20 - action_seed])
    return episodes


def test_gymnasiums_checker_has_no_warning(env):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)


def test_stable_baselines_checker_has_no_warning(env):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        checker.check_env(env, skip_render_check=False)


@pytest.mark.parametrize("actions", ["multidiscrete", "discrete", "box"])
@pytest.mark.parametrize("observations", ["multidiscrete", "discrete", "box"])
def test_both_checkers_pass_in_every_form(actions, observations):
    env = gym.make("CRMAC-v0", actions=actions, observations=observations, rewards="expected")
    check_env(env.unwrapped, skip_render_check=True)
    test_stable_baselines_checker_has_no_warning(env)


def test_seed_zero_repeats_and_leaves_numpy_alone(env):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    episodes = three_episodes(env, 0)
    assert episodes == three_episodes(env, 0)
    assert len(set(episodes)) == 4
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_later_episodes_do_not_depend_on_earlier_play(env):
    assert three_episodes(env, 0) == three_episodes(env, 7)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically_and_independently(env, duplicate):
    env.reset(seed=0)
    first, *rest = random_actions(env)
    env.step(first)
    twin = duplicate(env)
    assert play(env, rest) == play(twin, rest)
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


def test_every_step_keeps_the_contract(env):
    observation, first_info = env.reset(seed=0)
    spaces = copy.deepcopy((env.observation_space, env.action_space))
    assert observation in env.observation_space
    ends, totals = [], np.zeros(2)
    for action in random_actions(env):
        observation, reward, terminated, truncated, info = env.step(action)
        assert observation in env.observation_space
        assert observation.dtype == env.observation_space.dtype
        assert list(info) == list(first_info)
        assert {type(x) for x in (reward, *info.values(), *first_info.values())} == {float}
        totals += info["throughput"], info["cost"]
        ends.append((terminated, truncated))
    assert ends == [(False, False)] * (len(ends) - 1) + [last_flags(env)]
    assert totals == pytest.approx([info["episode_throughput"], info["episode_cost"]])
    assert spaces == (env.observation_space, env.action_space)


@pytest.mark.parametrize("horizon", [1, 1500])
def test_the_horizon_is_not_a_time_limit(env, horizon):
    assert env.spec.max_episode_steps is None
    env = gym.make(env.spec.id, horizon=horizon)
    env.reset(seed=0)
    assert play(env, random_actions(env))[-1][2:4] == last_flags(env)


def test_returned_objects_are_the_callers_own(env):
    actions = random_actions(env)
    env.reset(seed=0)
    expected = play(env, actions)
    kept = [env.reset(seed=0)]
    for action, step in zip(actions, expected, strict=True):
        kept[-1][0].fill(-1), kept[-1][1].clear()
        observation, *_, info = env.step(action)
        assert (observation.tolist(), info) == (step[0], step[-1])
        kept.append((observation, info))
    assert all((observation == -1).all() and not info for observation, info in kept[:-1])


def test_unknown_keywords_are_errors(env):
    with pytest.raises(ValueError, match="Did you mean 'actions'"):
        gym.make(env.spec.id, action="box")


def test_whatever_predict_returns_can_be_stepped(env):
    action = random_actions(env, 3)[0]
    forms = [action, action.tolist(), np.asarray(action), np.asarray(action, dtype=np.float32)]
    forms += [tuple(action), list(action)] if action.ndim else [np.int32(action), np.uint8(action)]
    steps = [play(env, [form]) for form in forms if env.reset(seed=0)]
    assert all(step == steps[0] for step in steps)
