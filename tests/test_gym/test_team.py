import itertools
import pickle
import warnings

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, SHOWERS, TINY, WEATHER
from crmac_gym import Episode
from crmac_gym.spaces.team import TeamCodec
from helpers import run_python

team_v0 = pytest.importorskip("crmac_gym.team_v0")

SCENARIOS = [
    "default",
    "dense",
    ENDLESS,
    HIDDEN.replace(harvest_uj=[WEATHER, SHOWERS]),
    {"n_users": 1},
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_pettingzoos_own_tests_have_no_warning(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # importing them loads deprecated envs of their own
        from pettingzoo.test import parallel_api_test, parallel_seed_test, state_test
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(team_v0.parallel_env(scenario))
        parallel_seed_test(lambda: team_v0.parallel_env(scenario))
        state_test(team_v0.env(scenario), team_v0.parallel_env(scenario))


@pytest.mark.parametrize(
    ("scenario", "own"),
    [(TINY, [0, 2, 4, 6]), (ENDLESS, [0, 2, 4, 6, 7, 8]), (SCENARIOS[3], [0, 2, 4, 6, 8, 9])],
)
def test_it_is_the_central_process(scenario, own):
    team, central = team_v0.parallel_env(scenario), gym.make("CRMAC-v0", scenario=scenario)
    team.reset(seed=3), central.reset(seed=3)
    # τ index × 4 + u: who sits out has no say in τ.
    moves = {(2, 7): [1, 2, 3], (4, 3): [0, 0, 3], (4, 4): [0, 0, 0], (5, 0): [1, 1, 0]}
    for local, choices in itertools.islice(itertools.cycle(moves.items()), scenario.horizon):
        assert team.agents == ["user_0", "user_1"]
        seen, *results = team.step(dict(zip(team.agents, local, strict=True)))
        whole, *expected = central.step(choices)
        assert (team.state().tolist(), seen["user_1"].tolist()) == (
            whole.tolist(),
            whole[own].tolist(),
        )
        for name in ("throughput", "cost"):
            expected[-1][f"final_{name}"] = expected[-1][f"episode_{name}"] * (not team.agents)
        assert results == [{"user_0": value, "user_1": value} for value in expected]
    assert team.agents == []
    with pytest.raises(gym.error.ResetNeeded):
        team.step({})


def test_results_are_new_and_a_copy_plays_on_alike():
    team = team_v0.parallel_env(TINY)
    team.reset(options={"episode": Episode.sample(TINY, 4), "unknown": 1})
    assert team.episode == Episode.sample(TINY, 4)
    twin, actions = pickle.loads(cloudpickle.dumps(team)), {"user_0": 3, "user_1": np.array(7)}
    first = team.step(actions)
    first[0]["user_0"].fill(9), first[4]["user_0"].clear()
    assert first[4]["user_1"] == twin.step(actions)[4]["user_1"]
    np.testing.assert_equal(team.step(actions), twin.step(actions))


def test_joint_chances_match_an_enumeration():
    codec = TeamCodec(TINY.replace(n_users=3))
    chances, expected = np.random.default_rng(0).dirichlet(np.ones(8), 3), np.zeros((2, 4, 4, 4))
    for actions in itertools.product(range(8), repeat=3):
        expected[tuple(codec.join(actions))] += chances[range(3), actions].prod()
    assert codec.join_probabilities(chances[None])[0] == pytest.approx(expected.ravel(), abs=1e-15)


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ({"user_0": 1}, "one for each"),
        ({"user_0": 1, "user_1": 8}, "0 to 7"),
        ([1, 1], "one for each"),
    ],
)
def test_bad_actions_are_refused(actions, cause):
    team = team_v0.parallel_env(TINY)
    team.reset(seed=0)
    with pytest.raises(ValueError, match=cause):
        team.step(actions)


@pytest.mark.parametrize(
    "keywords", [{"actions": "box"}, {"observations": "discrete"}, {"quantised": False}]
)
def test_central_forms_are_refused_by_name(keywords):
    with pytest.raises(ValueError, match=f"leave {next(iter(keywords))} out"):
        team_v0.parallel_env(**keywords)


def test_a_missing_extra_gives_the_install_command():
    code = (
        "import sys; sys.modules['pettingzoo'] = None\n"
        "try: import crmac_gym.team_v0\n"
        "except ImportError as error: print(error)"
    )
    assert 'pip install ".[team]"' in run_python("-c", code)


def test_the_last_info_has_totals_that_no_reset_overwrites():
    env = team_v0.parallel_env(price=0, horizon=30)
    first = env.reset(seed=0)[1]["user_0"]
    steps = [env.step(dict.fromkeys(env.possible_agents, 12)) for _ in range(30)]
    merged = steps[-1][-1]["user_1"] | env.reset()[1]["user_1"]
    assert env.reset(seed=0)[1]["user_0"] == first
    assert all(step[-1]["user_0"].keys() == first.keys() for step in steps)
    assert merged["final_throughput"] == pytest.approx(sum(x[1]["user_0"] for x in steps))
    assert merged["final_cost"] == steps[-1][-1]["user_1"]["episode_cost"] > 0


@pytest.mark.parametrize("keyword", ["max_cycles", "max_episode_steps"])
def test_other_libraries_words_for_the_horizon_point_to_it(keyword):
    with pytest.raises(ValueError, match="Did you mean 'horizon'"):
        team_v0.parallel_env(**{keyword: 10})
