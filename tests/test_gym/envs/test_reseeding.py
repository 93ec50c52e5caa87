"""An env that is reseeded in mid-episode says that its future stays the same."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from cases import TINY
from crmac_gym import CrmacEnv, Episode
from helpers import needs_native_vector

ACTION = [1, 3, 3]
WARNING = "reseeded in mid-episode.*true future.*as_mdp"
KINDS = ["single", "wrapped", pytest.param("vector", marks=needs_native_vector), "sb3", "team"]


def started(kind):
    """An env in its first slot, and an action for it."""
    if kind == "sb3":
        env = pytest.importorskip("crmac_gym.sb3").CrmacVecEnv(2, TINY)
        env.seed(0), env.reset()
        return env, np.array([ACTION] * 2)
    if kind == "team":
        env = pytest.importorskip("crmac_gym.team_v0", exc_type=ImportError).parallel_env(TINY)
        action = dict.fromkeys(env.possible_agents, 3)
    elif kind == "vector":
        env, action = gym.make_vec("CRMAC-v0", 2, scenario=TINY), [ACTION] * 2
    else:
        env = CrmacEnv(TINY) if kind == "single" else gym.make("CRMAC-v0", scenario=TINY)
        action = ACTION
    env.reset(seed=0)
    return env, action


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_reseeded_copy_warns_until_it_is_reset(kind, clone):
    env, action = started(kind)
    twin = clone(env)
    twin.step(action)  # the suite makes any other warning an error
    twin.np_random = np.random.default_rng(1)
    with pytest.warns(UserWarning, match=WARNING):
        twin.step(action)
    twin.reset(), twin.step(action), env.step(action)


def test_so_does_a_seed_that_waits_for_the_next_reset():
    env, action = started("sb3")
    env.seed(1)
    with pytest.warns(UserWarning, match=WARNING):
        env.step(action)
    env.reset(), env.step(action)


def test_a_generator_set_before_a_reset_gives_its_episodes_in_silence():
    env, action = started("single")
    env.np_random = np.random.default_rng(5)
    env.reset(), env.step(action)
    assert env.episode == Episode.sample(TINY, 5)


@needs_native_vector
def test_so_does_one_set_before_an_autoreset():
    envs, action = started("vector")
    for _ in range(TINY.horizon):
        envs.step(action)
    envs.np_random = np.random.default_rng(5)
    envs.step(action), envs.step(action)
    assert envs.episodes[0] == Episode.sample(TINY, 5)


def test_a_wrapper_may_draw_from_the_generator_of_an_unseeded_replay():
    env = CrmacEnv(TINY)
    env.reset(options={"episode": Episode.sample(TINY, 5)})
    env.np_random.random()
    env.step(ACTION)
    assert env.position == (1, 1)
