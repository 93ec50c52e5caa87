import gymnasium as gym
import numpy as np
import pytest

from cases import ENDLESS, HIDDEN, PAPER_HEURISTIC_RETURNS, SCENARIOS, SHOWERS, UNEQUAL, WEATHER
from crmac_baselines import NotExactError, TooLargeError, evaluate, make_policy, solve
from crmac_baselines.policies.additive import AdditivePolicy, value_shape
from crmac_baselines.policies.decomposed import ListedAdditivePolicy
from crmac_gym import Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from oracle import Oracle


@pytest.mark.parametrize("name", PAPER_HEURISTIC_RETURNS)
def test_the_paper_heuristic_matches_the_reference(name):
    score = evaluate(make_policy("paper-heuristic", SCENARIOS[name]), SCENARIOS[name])
    assert score.episode_return == pytest.approx(PAPER_HEURISTIC_RETURNS[name], rel=1e-9)


def test_myopic_takes_the_best_expected_reward():
    mdp, policy = Oracle(UNEQUAL).tabulate(), make_policy("myopic", UNEQUAL)
    chosen = mdp.one_hot(lambda seen: policy.predict(seen)[0])(mdp.observations(0))
    assert (chosen * mdp.reward).sum(axis=1) == pytest.approx(mdp.reward.max(axis=1))


@pytest.mark.parametrize("kind", [AdditivePolicy, ListedAdditivePolicy])
def test_the_search_scores_its_choices_by_the_model(kind):
    oracle, problem = Oracle(UNEQUAL).tabulate(), Problem(UNEQUAL)
    values = np.random.default_rng(0).uniform(0, 0.1, (3, 2, 5)).cumsum(axis=2)
    states = problem.observation_codec.decode(oracle.observations(1), len(oracle.states))
    choices, scores = kind(problem, values).search(states)
    for state, choice, score in zip(oracle.states, choices, scores, strict=True):
        outcomes = oracle.outcomes(*state, choice)
        worth = sum(
            p * (gain - 4.4 * cost + values[1, [0, 1], left].sum())
            for p, gain, cost, left in outcomes
        )
        assert score == pytest.approx(worth, abs=1e-6)  # the gains went through float32


@pytest.mark.parametrize(
    "scenario",
    [UNEQUAL, ENDLESS, HIDDEN.replace(harvest_uj=[WEATHER, SHOWERS], harvest_shared=False)],
)
def test_listing_actions_finds_what_the_search_does_or_better(scenario):
    problem, rng = Problem(scenario), np.random.default_rng(0)
    values = rng.uniform(0, 0.1, value_shape(scenario)).cumsum(axis=-1)
    codec = problem.observation_codec
    states = codec.states_at(rng.integers(codec.grid.sizes, size=(2000, len(codec.grid.sizes))))
    listed, searched = (
        kind(problem, values).search(states)[1] for kind in (ListedAdditivePolicy, AdditivePolicy)
    )
    assert (listed >= searched - 1e-12).all()
    assert np.mean(listed <= searched + 1e-12) > 0.9


def test_fixed_fraction_spends_about_its_share():
    # A mean harvest of 0.4 in 2 µJ is a fifth: 0.4 µJ of a full battery buys 0.2 mW.
    policy = make_policy("fixed-fraction")
    assert policy.predict([1, 1, 1, 1, 1, 1.0, 0.2])[0].tolist() == [0, 2, 0]


def fixed_fraction_choices(preset, batteries, **changes):
    """The users' choices, for each row of charges in quanta."""
    policy = make_policy("fixed-fraction", Scenario.preset(preset).replace(**changes))
    batch = Batch(policy.problem, len(batteries))
    batch.start(batch.draw(np.random.default_rng(0)))
    batch.states.battery[:] = batteries
    return policy.act(batch.states)[:, 1:3].tolist()


@pytest.mark.parametrize("preset", ["queue", "age", "rf-powered"])
def test_fixed_fraction_saves_up_where_its_share_would_never_send(preset):
    # Sensing and the lowest power above 0 take 5 quanta.
    assert fixed_fraction_choices(preset, [[4, 5], [10, 0]]) == [[0, 2], [2, 0]]


def test_fixed_fraction_keeps_to_its_share_if_any_user_can_send_on_it():
    assert fixed_fraction_choices("sharing", [[10, 10]]) == [[3, 0]]


@pytest.mark.parametrize(("power", "choices"), [(1.0, [0, 1]), (0.0, [0, 0])])
def test_fixed_fraction_empties_a_full_battery_that_cannot_pay_for_any_power(power, choices):
    assert fixed_fraction_choices("queue", [[9, 10]], powers_mw=[power]) == [choices]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_decomposed_is_close_to_the_optimum_on_large():
    env = gym.make("CRMAC-Large-v0", rewards="expected")
    ours, best = (
        evaluate(make_policy(name, env), env, episodes=10_000) for name in ("decomposed", "dp")
    )
    assert ours.episode_return > 0.99 * best.episode_return


def test_decomposed_handles_unequal_users():
    assert evaluate(make_policy("decomposed", UNEQUAL), UNEQUAL).share_of_optimum > 0.98


def test_no_optimum_exists_on_dense():
    env = gym.make("CRMAC-Dense-v0", rewards="expected")
    score = evaluate(make_policy("full-power", env), env, episodes=10)
    assert (score.regret, score.share_of_optimum) == (None, None)
    assert "No exact optimum" in score.note
    with pytest.raises(TooLargeError):
        make_policy("paper-heuristic", env)


def test_the_dp_plays_the_continuous_env_by_its_nearest_grid_point():
    env = gym.make("CRMAC-Continuous-v0")
    policy = make_policy("dp", env)
    direct = evaluate(policy, env, episodes=2000)
    assert direct.episode_return == pytest.approx(solve().episode_return, rel=0.1)
    by_spaces = evaluate(lambda seen: policy.predict(seen)[0], env, episodes=2000)
    assert by_spaces.episode_return == pytest.approx(direct.episode_return, abs=0.01)
    with pytest.raises(NotExactError, match="not quantised"):
        evaluate(policy, env)


def test_names_and_observations_are_checked():
    with pytest.raises(ValueError, match="Did you mean 'myopic'"):
        make_policy("miopic")
    with pytest.raises(ValueError, match="shape"):
        make_policy("random").predict(np.zeros(5))
    with pytest.raises(ValueError, match="NaN"):
        make_policy("myopic").predict(np.full(7, np.nan))
