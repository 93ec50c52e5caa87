"""The constrained optimum of a continuing task, whose every run must keep the limit."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

from cases import SHOWERS, SLOW, TINY, quietly
from crmac_baselines import as_mdp, evaluate, make_policy, policy_values, solve_constrained
from crmac_gym import Levels, ScenarioWarning
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem

ONE = Levels([1], [1])
ENDLESS = TINY.replace(continuing=True, interference_limit=0.002)
LINK = quietly(
    ENDLESS,
    n_users=1,
    g=ONE,
    h=ONE,
    access="chosen",
    sensing_power_mw=0,
    sensing_times_ms=[1],
    quantum_uj=0.1,
    battery_uj=1,
    initial_battery_uj=0.4,
    powers_mw=[0.5],
)
CASES = {
    "two users": ENDLESS,
    "memory": ENDLESS.replace(n_users=1, h=SLOW, harvest_uj=SHOWERS),
    "energy to spare": LINK.replace(harvest_uj=Levels([0.5], [1]), interference_limit=0.1),
    # The policy at price 0 drains the battery, and so never meets the one that keeps the limit.
    "steady harvest": LINK.replace(
        harvest_uj=Levels([0.3], [1]), powers_mw=[0.1, 0.2, 0.3, 0.5], interference_limit=0.14
    ),
}


def best_stationary_throughput(scenario):
    mdp = as_mdp(scenario)
    states, actions = mdp.rewards.shape
    flow = np.kron(np.eye(states), np.ones(actions)) - mdp.transitions.toarray().T
    balance = np.vstack([flow, np.ones(states * actions)]), np.eye(states + 1)[-1]
    limit = [mdp.cost.ravel()], [scenario.interference_limit]
    return -linprog(-mdp.throughput.ravel(), *limit, *balance).fun


def each_runs_cost(policy, scenario, slots):
    runs = Batch(Problem(scenario.replace(horizon=slots), rewards="expected"), 12)
    runs.start(runs.draw(np.random.default_rng(0)))
    for _ in policy.seeded(np.random.default_rng(1)).play(runs):
        pass
    return runs.info()["episode_cost"] / slots


@pytest.mark.parametrize("name", CASES)
def test_each_run_meets_the_limit_at_the_linear_programs_throughput(name):
    scenario = CASES[name]
    best, limit = solve_constrained(scenario), scenario.interference_limit
    score = evaluate(best.policy, scenario)
    assert (best.note, best.price > 0) == ("", True)
    assert best.throughput == pytest.approx(best_stationary_throughput(scenario), rel=1e-7)
    assert (score.throughput, score.interference) == pytest.approx(
        (best.throughput, limit), rel=1e-9
    )
    assert each_runs_cost(best.policy, scenario, 4000) == pytest.approx([limit] * 12, rel=0.15)


def test_the_policy_is_markov_and_has_values_and_probabilities():
    scenario = CASES["energy to spare"]
    policy, seen = make_policy("constrained-dp", scenario, seed=0), as_mdp(scenario).observations()
    full = np.tile(seen[-1], (4000, 1))
    assert policy.action_probabilities(seen[-1]) == pytest.approx([0.6, 0.4])
    assert pickle.loads(pickle.dumps(policy)).predict(full)[0][:, 1].mean() == pytest.approx(
        0.4, abs=0.03
    )
    assert np.isfinite(policy_values(policy, scenario).values(seen)).all()
    exploring = evaluate(make_policy("constrained-dp", scenario, epsilon=0.5), scenario)
    assert exploring.cost_over_limit == pytest.approx((0.4 + 0.5) / 2 / 0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"harvest_uj": Levels([0.4], [1]), "interference_limit": 0.1}, "one coin for a whole run"),
        (
            {
                "h": Levels.markov([0.1, 4], [[0, 1], [1, 0]]),
                "g": Levels.markov([1, 2], [[0, 1], [1, 0]]),
                "harvest_uj": Levels([0.5], [1]),
                "interference_limit": 0.1,
            },
            "only on average over runs",
        ),
        (
            {
                "harvest_uj": Levels([0, 0.5], [0.5, 0.5]),
                "queue_size": 6,
                "arrivals": Levels([0, 1], [0.9, 0.1]),
                "service_formula": "p > 0",
                "throughput_formula": "-sum(q)",
                "interference_limit": 0.0125,
            },
            r"far more than [\d,]+ slots",
        ),
        (
            {
                "harvest_uj": Levels([0, 0.5], [0.9, 0.1]),
                "initial_battery_uj": 0,
                "g": Levels.markov([0.1, 1], [[0.9998, 0.0002], [0.0002, 0.9998]]),
                "interference_limit": 0.01,
            },
            "slow to leave some states",
        ),
    ],
    ids=["no state in common", "periodic chains", "a slow queue", "a slow gain"],
)
def test_it_warns_where_one_run_may_miss_the_limit(changes, said):
    scenario = quietly(LINK, **changes)
    with pytest.warns(ScenarioWarning, match=said) as caught:
        best = solve_constrained(scenario)
    assert best.note == str(caught[0].message)
    assert evaluate(best.policy, scenario).cost_over_limit == pytest.approx(1)
    costs = each_runs_cost(best.policy, scenario, 2000)
    assert np.abs(costs / scenario.interference_limit - 1).max() > 0.25


def test_a_price_at_which_every_reward_cancels_is_solved():
    scenario = LINK.replace(harvest_uj=Levels([0.1], [1]), interference_limit=0.02)
    with pytest.warns(ScenarioWarning):
        best = solve_constrained(scenario)
    assert best.throughput == pytest.approx(0.02 / 0.05 * 0.5 * np.log2(1.1))
