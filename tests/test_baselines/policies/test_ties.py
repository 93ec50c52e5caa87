"""Every policy that maximises takes the least energy among actions that tie, in any units."""

import numpy as np
import pytest

from cases import SHOWERS, SLOW, SMALL, quietly
from crmac_baselines import Limits, PhysicalUnits, as_mdp, evaluate, make_policy, solve
from crmac_gym import CrmacEnv, Levels, Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem

UNITS = 1, 0.002, 3, 1000
SEARCHED = Limits(memory_gb=0)  # with no room for tables, `myopic` searches
AGE = Scenario.preset("age").replace(queue_size=3, battery_uj=0.6, horizon=5)
# A send is worth one packet at any power, so the higher powers only waste energy.
PACKETS = SMALL.replace(
    horizon=5, price=0, throughput_formula="0.3 + 0.7 * (sum(p * h) > 0.05) * (1 - pu)"
)


def in_unit(scenario, unit):
    formula = f"{unit} * ({scenario.throughput_formula})"
    return scenario.replace(throughput_formula=formula, price=unit * scenario.price)


@pytest.mark.parametrize(
    ("name", "scenario", "limits"),
    [
        ("myopic", AGE, Limits()),
        ("myopic", AGE.replace(horizon=3), SEARCHED),
        ("dp", AGE.replace(price=0), Limits()),
        *((name, PACKETS, Limits()) for name in ("myopic", "dp", "decomposed", "best-response")),
        ("dp", PACKETS.replace(h={"mean": 1, "levels": 2, "correlation": 0.8}), Limits()),
    ],
)
def test_no_figure_depends_on_the_unit_of_the_reward(name, scenario, limits):
    figures = []
    for unit in UNITS:
        scaled = in_unit(scenario, unit)
        score = evaluate(make_policy(name, scaled, limits=limits), scaled)
        figures.append([score.episode_return / unit, score.interference])
        if name == "dp":
            assert solve(scaled).interference == pytest.approx(score.interference, rel=1e-12)
    assert figures == [pytest.approx(figures[0], rel=1e-10)] * len(UNITS)


def test_the_built_in_model_shares_a_power_alike_in_any_unit_of_the_gain():
    """Users with equal gains earn the same however they share it."""
    rng = np.random.default_rng(0)
    for g, h, price in rng.uniform(0.1, 2, (8, 3)).round(2):
        returns = []
        for unit in (1, 3, 0.7):
            gains = {"g": Levels([g * unit], [1]), "h": Levels.exponential(h, 2)}
            scenario = Scenario(**gains, price=price / unit, access="chosen", horizon=6)
            returns.append(evaluate(make_policy("myopic", scenario), scenario).episode_return)
        assert np.ptp(returns) < 1e-12


def test_myopic_takes_the_least_energy_among_the_best_by_brute_force():
    scenario = in_unit(AGE, 0.002).replace(g=Levels([1], [1]), queue_size=2)
    mdp, units = as_mdp(scenario), PhysicalUnits(scenario)
    seen = mdp.observations(0)

    def energy(actions):
        taken = units.action(actions, seen)
        tau = taken.sensing_time_ms
        sending = taken.sent_mw.sum(axis=1) * (scenario.slot_ms - tau)
        return sending + taken.active.sum(axis=1) * tau * scenario.sensing_power_mw

    energies = np.column_stack([energy(np.tile(x, (len(seen), 1))) for x in np.ndindex(2, 5, 5)])
    tied = mdp.rewards >= mdp.rewards.max(axis=1, keepdims=True) - 1e-14
    least, most = np.where(tied, energies, np.inf).min(axis=1), (tied * energies).max(axis=1)
    assert (most > least).mean() > 0.5
    assert energy(make_policy("myopic", scenario).predict(seen)[0]) == pytest.approx(least)


@pytest.mark.parametrize("limits", [Limits(), SEARCHED], ids=["listed", "searched"])
@pytest.mark.parametrize("unit", [1, 0.1, 0.7, 3, 1e-9])
def test_a_send_whose_cost_cancels_its_gain_is_not_made(unit, limits):
    formulas = {
        "throughput_formula": f"{unit} * 0.3 * sum(p > 0)",
        "cost_formula": "sum(p > 0) / 7",
    }
    scenario = SMALL.replace(**formulas, price=unit * 2.1)
    envs = Batch(Problem(scenario), 50)
    envs.start(envs.draw(np.random.default_rng(0)))
    assert not make_policy("myopic", scenario, limits=limits).act(envs.states)[:, 1:].any()


@pytest.mark.parametrize("limits", [Limits(), SEARCHED], ids=["listed", "searched"])
def test_a_huge_penalty_on_some_actions_makes_no_others_tie(limits):
    rate = "w * log2(1 + sum(p * h))"
    policies = [
        make_policy("myopic", quietly(SMALL, throughput_formula=formula), limits=limits)
        for formula in (f"{rate} - 10 * (sum(a) > 1)", f"{rate} - 1e30 * (sum(a) > 1)")
    ]
    seen = [CrmacEnv(SMALL).reset(seed=seed)[0] for seed in range(20)]
    mild, harsh = (policy.predict(seen)[0] for policy in policies)
    assert mild[:, 1:].any()
    assert harsh.tolist() == mild.tolist()


@pytest.mark.parametrize(
    "memory",
    [
        {"g": {"mean": 1, "levels": 2, "correlation": 0.8}, "h": SLOW},
        {"harvest_uj": SHOWERS},
        {"queue_size": 2, "service_formula": "p > 0", "initial_queue": [0, 2]},
    ],
    ids=["gains", "harvests", "queues"],
)
def test_the_figures_are_the_policys_own_where_like_users_tie(memory):
    """The solver takes mirror images for equal, so the policy must break their ties alike."""
    scenario = PACKETS.replace(**memory, cost_formula="sum(p * g)")
    if scenario.queue_size:
        scenario = scenario.replace(cost_formula="sum(p * q)")
    best = solve(scenario)
    assert best.interference == pytest.approx(
        evaluate(best.policy, scenario).interference, rel=1e-12
    )
