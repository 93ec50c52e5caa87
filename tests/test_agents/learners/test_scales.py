import numpy as np
import pytest

from cases import HIDDEN, TINY
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.learners.scales import play_at_random, scales_of
from crmac_baselines import solve_constrained
from crmac_gym import Scenario

QUICK = {"n_envs": 4, "net_arch": [8], "batch_size": 40, "steps": 240}
REPLAY = {"learning_starts": 200, "buffer_size": 400}
RATE, INTERFERENCE = "w * log2(1 + sum(p * h))", "w * sum(p * g)"
UNITS = [(1e-9, 1), (1e6, 1), (1, 1e-9), (1, 1e6)]


def in_units(scenario, throughput, cost, rate=RATE, interference=INTERFERENCE):
    """The same problem, with throughput and cost multiplied by these factors."""
    return scenario.replace(
        throughput_formula=f"{throughput} * ({rate})",
        cost_formula=f"{cost} * ({interference})",
        price=scenario.price * throughput / cost,
        interference_limit=scenario.interference_limit * cost,
    )


def trained(name, scenario, **changes):
    settings = QUICK | (REPLAY if name in ("dqn", "sac") else {}) | changes
    learner = learner_class(name)(scenario, hyperparameters(name, settings), 0)
    learner.learn(lambda: None)
    return learner


def measure_scales(scenario, constrained=False):
    return scales_of(play_at_random(scenario, seed=0), scenario, constrained)


def weights(learner):
    return np.concatenate([part.ravel() for layer in learner.policy().layers for part in layer])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scenario", "changes"),
    [
        ("ppo", TINY, {}),
        ("ppo", TINY, {"reward_model": False, "n_envs": 1, "batch_size": 20, "steps": 60}),
        ("ppo", TINY, {"rewards": "expected"}),
        ("ppo", TINY, {"user_credit": True}),
        ("ppo", HIDDEN, {"history": 2}),
        ("ppo", TINY.replace(price=0), {}),
        ("ippo", TINY, {}),
        ("dqn", TINY, {}),
        ("sac", TINY, {}),
        ("ppo-lagrangian", TINY.replace(interference_limit=1e-3), {}),
        ("ppo-lagrangian", TINY.replace(interference_limit=0), {"rewards": "expected"}),
    ],
)
def test_training_is_the_same_in_any_units(name, scenario, changes):
    usual = trained(name, in_units(scenario, 1, 1), **changes)
    for throughput, cost in [(1e-9, 1e6), (1e6, 1e-9)]:
        other = trained(name, in_units(scenario, throughput, cost), **changes)
        assert weights(other) == pytest.approx(weights(usual), abs=1e-5)
        if name == "ppo-lagrangian":
            assert usual.multiplier > 0
            assert other.multiplier * cost / throughput == pytest.approx(usual.multiplier)


@pytest.mark.parametrize(("throughput", "cost"), UNITS)
def test_post_decision_learns_the_same_values_in_any_units(throughput, cost):
    def values(scenario):
        settings = hyperparameters("post-decision", {"n_envs": 8, "steps": 240})
        learner = learner_class("post-decision")(scenario, settings, 0)
        learner.learn(lambda: None)
        return learner.policy().values

    usual = values(in_units(TINY, 1, 1))
    assert usual.any()
    assert values(in_units(TINY, throughput, cost)) / throughput == pytest.approx(usual)


@pytest.mark.parametrize(
    ("formulas", "priced"),
    [
        ({"rate": f"-1 - {RATE}", "interference": f"-{INTERFERENCE}"}, True),
        ({"interference": "0 * sum(p * g)"}, True),
        ({"interference": "0 * sum(p * g)"}, False),
        ({"rate": "0 * sum(p * h)"}, True),
    ],
    ids=["negative", "no cost, by the price", "no cost, by the limit", "no throughput"],
)
def test_scales_follow_the_units_of_unusual_quantities(formulas, priced):
    def scales(throughput, cost):
        scenario = in_units(TINY, throughput, cost, **formulas)
        found = measure_scales(scenario, constrained=not priced)
        return found.throughput / throughput, found.cost / cost, found.nonzero_cost / cost

    assert scales(1e6, 1e-9) == pytest.approx(scales(1, 1))


def test_the_scales_of_the_scenario_that_was_tuned_on_are_about_one():
    scales = measure_scales(Scenario())
    assert list(scales.model_dump().values()) == pytest.approx([1, 1, 1], rel=0.15)


def test_a_rare_and_large_cost_does_not_shrink_the_rewards():
    common, rare = (measure_scales(TINY.replace(pu_activity=x)) for x in (0.5, 0.002))
    assert rare.nonzero_cost > 100 * common.nonzero_cost  # the cost is given that the PU is active
    assert rare.reward(TINY.price) == rare.throughput


def test_the_multiplier_starts_near_the_shadow_price():
    def start(scenario):
        name = "ppo-lagrangian"
        return learner_class(name)(scenario, hyperparameters(name, QUICK), 0).multiplier

    tight = in_units(TINY.replace(interference_limit=0.004), 1e6, 1e-3)
    assert 0.5 < start(tight) / solve_constrained(tight).price < 2
    assert start(TINY.replace(interference_limit=1)) == 0


def test_the_multiplier_reaches_a_high_price_in_few_steps_and_stays_finite():
    learner = trained("ppo-lagrangian", TINY.replace(interference_limit=0), steps=80)
    env, multipliers, learner.multiplier = learner.priced_env, [], 0.0
    for _ in range(400):
        env.slots_played, env.total_cost = 3, 3.0
        learner.before_rollout()
        multipliers.append(learner.multiplier / learner.scales.price)
    assert multipliers[0] == pytest.approx(0.3)
    assert multipliers[100] / multipliers[99] == pytest.approx(1.075)
    assert multipliers[100] > 1000
    assert multipliers[-1] == pytest.approx(1e6)
    env.reset()
    assert max(np.abs(env.step(np.ones((4, 3), int))[1]).max() for _ in range(30)) < 100
