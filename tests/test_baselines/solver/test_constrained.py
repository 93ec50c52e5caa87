import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

from cases import CONSTRAINED_THROUGHPUTS, SCENARIOS, SHADOW_PRICES, TINY, UNEQUAL, scenarios
from crmac_baselines import evaluate, make_policy, solve, solve_constrained, with_shadow_price
from crmac_gym import Levels
from oracle import linear_program


@pytest.mark.parametrize("name", SHADOW_PRICES)
def test_it_matches_the_reference(name):
    best = solve_constrained(SCENARIOS[name])
    assert best.throughput == pytest.approx(CONSTRAINED_THROUGHPUTS[name], rel=1e-9)
    assert best.price == pytest.approx(SHADOW_PRICES[name], rel=1e-6)


@pytest.mark.slow
def test_the_limit_is_crossed_at_the_shadow_price():
    price = solve_constrained("default").price
    below, above = (solve({"price": price + step}).interference for step in (-1e-7, 1e-7))
    assert below > 0.01 > above


@pytest.mark.parametrize(
    "scenario", [TINY, pytest.param(UNEQUAL, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_it_matches_the_linear_program(scenario):
    best = solve_constrained(scenario)
    assert (best.throughput, best.price) == pytest.approx(linear_program(scenario), rel=1e-7)


@settings(max_examples=60)
@given(scenarios(most_users=3))
def test_the_mixture_keeps_the_limit_and_leaves_no_duality_gap(scenario):
    best, limit = solve_constrained(scenario), scenario.interference_limit
    played = evaluate(best.policy, scenario)
    assert (played.throughput, played.interference) == pytest.approx(
        (best.throughput, best.interference), abs=1e-12
    )
    assert best.interference == limit if best.price else best.interference <= limit
    priced = solve(scenario.model_copy(update={"price": best.price})).episode_return
    assert best.throughput == pytest.approx(
        priced / scenario.horizon + best.price * limit, abs=1e-11
    )


@pytest.mark.slow
def test_a_limit_of_zero_allows_only_harmless_sending():
    assert solve_constrained(TINY.replace(interference_limit=0)).throughput == 0
    lucky = TINY.replace(interference_limit=0, g=Levels([0, 1], [0.5, 0.5]))
    assert solve_constrained(lucky).throughput == pytest.approx(linear_program(lucky)[0], rel=1e-7)


def test_the_coin_is_tossed_once_an_episode():
    scenario = TINY.replace(interference_limit=1e-4, h=Levels([1], [1]), g=Levels([1], [1]))
    env = gym.make("CRMAC-v0", scenario=scenario)
    policy = make_policy("constrained-dp", env, seed=0)
    policy.first = make_policy("full-power", env)
    policy.second = make_policy("dp", scenario.replace(price=1e6))
    policy.weight = 0.3
    observations = np.tile(env.reset(seed=0)[0], (4000, 1))
    start = policy.predict(observations)[0]
    assert start[:, 1].astype(bool).mean() == pytest.approx(0.3, abs=0.03)
    observations[:, 0] = 2 / 3
    np.testing.assert_array_equal(policy.predict(observations)[0], start)


def test_with_shadow_price():
    assert with_shadow_price(TINY).price == pytest.approx(SHADOW_PRICES["tiny"], rel=1e-6)
