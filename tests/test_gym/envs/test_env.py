import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import UNEQUAL, scenarios
from crmac_gym import CrmacEnv, Episode, Levels, Scenario
from helpers import DATA, play, random_actions
from oracle import Oracle

ONE_SLOT = Scenario(
    horizon=1, h=Levels([2], [1]), g=Levels([0.5], [1]), initial_battery_uj=[2, 0.4]
)


def one_slot(action, pu_active, draws, scenario=ONE_SLOT, **keywords):
    env = CrmacEnv(scenario, **keywords)
    episode = Episode([[0.5, 0.5]], [[2, 2]], [[0.26, 0]], [pu_active], [draws])
    env.reset(options={"episode": episode})
    observation, reward, _, _, info = env.step(action)
    return observation[-2:] * 2, reward, info


def test_a_missed_detection_worked_by_hand():
    # τ = 0.4 takes 0.2 µJ. User 1 sends 0.8 mW × 1.6 ms, floored to 1.2 µJ; user 2 has only 0.2.
    batteries, reward, info = one_slot([1, 5, 6], True, [0.99, 0.99])
    assert batteries == pytest.approx([2 - 0.2 - 1.2 + 0.3, 0])
    assert info["throughput"] == pytest.approx(0.8 * math.log2(1 + 1.4 / 1.6 * 2))
    assert info["cost"] == pytest.approx(0.8 * 1.4 / 1.6 * 0.5 / 0.5)
    assert reward == pytest.approx(info["throughput"] - 4.4 * info["cost"])


def test_one_alarm_stops_everyone_but_only_if_that_user_sensed():
    batteries, reward, _ = one_slot([1, 5, 6], False, [0.99, 0.0])
    assert (batteries, reward) == (pytest.approx([2, 0.2]), 0)
    assert one_slot([1, 5, 0], False, [0.99, 0.0])[1] == pytest.approx(0.8 * math.log2(2.5))


def test_default_harvests_in_quanta():
    env = CrmacEnv(observations="multidiscrete", initial_battery_uj=0)
    seen = set()
    for seed in range(30):
        env.reset(seed=seed)
        seen.update(env.step([0, 0, 0])[0][-2:].tolist())
    assert seen == {0, 1, 3, 5, 10}


@given(scenarios(most_users=3), st.integers(0, 99))
def test_every_step_is_an_outcome_of_the_model(scenario, seed):
    """Energy is conserved, and no battery or power leaves its range."""
    oracle, users = Oracle(scenario), scenario.n_users
    env, twin = (
        CrmacEnv(scenario, observations="multidiscrete", rewards=r) for r in ("sampled", "expected")
    )
    before, episode = env.reset(seed=seed)[0][-users:].tolist(), env.episode
    twin.reset(seed=seed)
    for slot, action in enumerate(random_actions(env, seed)):
        observation, _, _, _, info = env.step(action)
        after, pu = observation[-users:].tolist(), int(episode.pu_active[slot])
        outcomes = list(oracle.outcomes(episode.g[slot], episode.h[slot], before, action))
        shown = env._snapshot()
        chance, throughput, cost, left = outcomes[2 * pu + shown.found_busy]
        assert chance > 0
        assert (info["throughput"], info["cost"]) == pytest.approx((throughput, cost))
        assert tuple(after) == oracle.recharged(left, episode.harvest_uj[slot])
        assert min(left) >= 0
        assert max(after) <= scenario.capacity
        assert 0 <= shown.power_mw.min() <= shown.power_mw.max() <= scenario.powers_mw[-1] + 1e-9
        mean = sum(chance * (gain - scenario.price * cost) for chance, gain, cost, _ in outcomes)
        assert twin.step(action)[1] == pytest.approx(mean)
        before = after


def test_all_forms_are_one_process():
    plain = CrmacEnv(UNEQUAL, observations="multidiscrete")
    plain.reset(seed=4)
    choices, sizes = random_actions(plain), plain.action_space.nvec
    points, *rest = zip(*play(plain, choices), strict=True)
    points, episode = np.array(points), plain.episode
    actions = {
        "multidiscrete": choices,
        "discrete": [np.ravel_multi_index(choice, sizes) for choice in choices],
        "box": [(2 * choice + 0.1) / sizes - 1 for choice in choices],
    }
    top_h, shown = UNEQUAL.h[0].values[-1], [1, 2, 2]
    observations = {
        "multidiscrete": points,
        "discrete": np.ravel_multi_index(points.T, plain.observation_space.nvec),
        "box": np.column_stack(
            [
                [2 / 3, 1 / 3, 0],
                episode.g[shown] / UNEQUAL.g.values[-1],
                episode.h[shown] / top_h,
                points[:, -2:] / 4,
            ]
        ).astype(np.float32),
    }
    for action_form, observation_form in itertools.product(actions, observations):
        env = CrmacEnv(UNEQUAL, actions=action_form, observations=observation_form)
        env.reset(seed=4)
        seen, *others = zip(*play(env, actions[action_form]), strict=True)
        assert others == rest
        np.testing.assert_array_equal(seen, observations[observation_form])


def test_box_actions_outside_the_box_are_clipped():
    clipped = one_slot([-7, np.inf, -1.5], False, [0.9, 0.9], actions="box")
    assert clipped[1] == one_slot([0, 6, 0], False, [0.9, 0.9])[1] > 0


@pytest.mark.parametrize(
    ("form", "action", "cause"),
    [
        ("multidiscrete", [0, 1], "shape"),
        ("multidiscrete", np.array([[0, 1, 1]]), "shape"),
        ("multidiscrete", np.array([4, 1, 1]), "out of range"),
        ("multidiscrete", np.array([0, -1, 1]), "out of range"),
        ("multidiscrete", np.array([0, 1.5, 1]), "whole numbers"),
        ("multidiscrete", np.array([0, np.nan, 1]), "NaN"),
        ("multidiscrete", None, "give numbers"),
        ("multidiscrete", [0, [1], 1], "give numbers"),
        ("discrete", 196, "0 to 195"),
        ("discrete", np.inf, "0 to 195"),
        ("discrete", "3", "give numbers"),
        ("discrete", [0, 1, 1], "shape"),
        ("box", [0, np.nan, 0], "NaN"),
        ("box", 0.5, "shape"),
    ],
)
def test_a_refused_call_changes_nothing(form, action, cause):
    env, twin = (gym.make("CRMAC-v0", actions=form) for _ in range(2))
    env.reset(seed=1), twin.reset(seed=1)
    with pytest.raises(ValueError, match=cause):
        env.step(action)
    with pytest.raises(ValueError, match="3 slots"):
        env.reset(seed=2, options={"episode": Episode.sample(UNEQUAL, 0)})
    with pytest.raises(ValueError, match="Did you mean 'episode'"):
        env.reset(seed=2, options={"episodes": None})
    actions = random_actions(env)
    assert play(env, actions) == play(twin, actions)
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


def test_stepping_outside_an_episode_is_refused():
    env = gym.make("CRMAC-v0", horizon=1)
    with pytest.raises(gym.error.ResetNeeded, match="before the first reset"):
        env.step([0, 0, 0])
    env.reset(seed=0)
    env.step([0, 0, 0])
    with pytest.raises(gym.error.ResetNeeded, match="after the episode's end"):
        env.step([0, 0, 0])


def test_an_episode_replays():
    env = CrmacEnv()
    env.reset(seed=5)
    episode, actions = env.episode, random_actions(env)
    first = play(env, actions)
    env.reset(seed=6, options={"episode": episode})
    assert play(env, actions) == first
    assert episode == Episode.sample("default", 5)


def test_a_measured_trace_keeps_its_harvests_and_snaps_its_gains():
    env = CrmacEnv(n_users=1, horizon=2, observations="multidiscrete")
    trace = Episode.sample(env.scenario, 0).replace(harvest_uj=[0.74, 1e300], h=[0.3, 50])
    assert env.reset(options={"episode": trace})[0][2] == 1
    assert [env.step([0, 0])[0][2:].tolist() for _ in range(2)] == [[4, 11], [4, 20]]
    with pytest.raises(ValueError, match=r"harvest_uj has bad entries.*index 1"):
        trace.replace(harvest_uj=[0.1, -999])
    with pytest.raises(ValueError, match=r"harvest_uj has shape \(3,\)"):
        trace.replace(harvest_uj=[0.1, 0.1, 0.1])


def test_draws_follow_the_laws():
    episode = Episode.sample(UNEQUAL.replace(horizon=50_000, pu_activity=0.8), 0)
    shares = np.unique(episode.h[:, 1], return_counts=True)[1] / 50_000
    assert shares == pytest.approx([0.2, 0.5, 0.3], abs=0.01)
    assert episode.pu_active.mean() == pytest.approx(0.8, abs=0.01)
    assert np.abs(np.corrcoef(episode.to_draws().T) - np.eye(9)).max() < 0.02


def test_every_way_to_give_a_scenario():
    path = DATA / "scenario.toml"
    expected = Scenario.from_file(path).replace(horizon=2)
    for given_as in (path, str(path), expected, expected.to_dict()):
        assert gym.make("CRMAC-v0", scenario=given_as, horizon=2).unwrapped.scenario == expected
    assert gym.make("CRMAC-Constrained-v0").unwrapped.scenario == Scenario(price=0)


def test_one_config_mapping_may_hold_every_argument():
    env = CrmacEnv(
        {"scenario": "small", "actions": "discrete", "horizon": 4, "render_mode": "ansi"}
    )
    assert (env.action_space.n, env.scenario.horizon, env.render_mode) == (50, 4, "ansi")


@pytest.mark.parametrize(
    "keywords", [{"observations": "discrete"}, {"actions": "discrete", "n_users": 64}]
)
def test_a_flat_space_too_large_to_index_is_refused(keywords):
    with pytest.raises(ValueError, match="too many to index"):
        gym.make("CRMAC-Dense-v0", **keywords)
