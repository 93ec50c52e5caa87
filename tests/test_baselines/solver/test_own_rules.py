"""The exact methods on scenarios with their own rules, against brute force."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.stats import chi2

from cases import (
    AS_FORMULAS,
    CHANGED,
    HIDDEN,
    OWN_RULES,
    SEEN,
    SHOWERS,
    SLOW,
    SMALL,
    TINY,
    UNEQUAL,
    changed_scenarios,
)
from crmac_baselines import evaluate, make_policy, noncausal_bound, solve, solve_constrained
from crmac_gym import Episode, Levels, Scenario
from helpers import DATA
from memory_oracle import MemoryOracle
from oracle import Oracle, linear_program

REFERENCE = json.loads((DATA / "own-rules-reference.json").read_text())
ONE = Levels([1], [1])
FLAT = CHANGED.replace(g=ONE, powers_mw=[0.25, 1.0])  # so that an explicit MDP is quick to build


@pytest.mark.parametrize("case", REFERENCE.values(), ids=list(REFERENCE))
def test_it_matches_the_reference(case):
    scenario = SMALL.replace(**case["changes"])
    best = solve_constrained(scenario)
    assert solve(scenario).episode_return == pytest.approx(case["optimal_return"], abs=1e-9)
    assert best.throughput == pytest.approx(case["constrained_throughput"], abs=1e-9)
    assert best.price == pytest.approx(case["shadow_price"], rel=1e-6)


@pytest.mark.slow
@settings(max_examples=15)
@given(changed_scenarios())
def test_both_optima_and_foresight_match_brute_force(scenario):
    mdp, episode = Oracle(scenario).tabulate(), Episode.sample(scenario, 0)
    best = mdp.action_values()[0].max(axis=1) @ mdp.start
    assert solve(scenario).episode_return == pytest.approx(best, abs=1e-12)
    foreseen = noncausal_bound(scenario, episodes=[episode]).episode_return
    assert foreseen == pytest.approx(mdp.foreseen_return(episode), abs=1e-12)
    if found := linear_program(scenario, mdp):
        assert solve_constrained(scenario).throughput == pytest.approx(found[0], abs=1e-8)
    else:
        with pytest.raises(ValueError, match="No policy can keep interference_limit"):
            solve_constrained(scenario)


@settings(max_examples=40)
@given(changed_scenarios(most_users=3))
def test_its_policy_earns_its_figures(scenario):
    solution = solve(scenario)
    played = evaluate(solution.policy, scenario)
    for figure in ("episode_return", "throughput", "interference"):
        assert getattr(played, figure) == pytest.approx(getattr(solution, figure), abs=1e-12)
    assert played.share_of_optimum == pytest.approx(1) or abs(played.episode_return) < 1e-12


def test_the_stock_rules_written_out_give_the_same_optimum():
    for stock in (UNEQUAL, HIDDEN):
        written, usual = solve(stock.replace(**AS_FORMULAS)), solve(stock)
        assert written.policy.values == pytest.approx(usual.policy.values, abs=1e-12)
        assert written.interference == pytest.approx(usual.interference, abs=1e-12)


def test_the_order_of_a_sum_does_not_part_the_solver_from_the_env():
    """In floats, 0.1 + 0.2 + 0.3 is above 0.6 and 0.3 + 0.2 + 0.1 is not."""
    scenario = Scenario(
        n_users=3,
        horizon=1,
        sensing_times_ms=[1],
        powers_mw=[1],
        sensing_power_mw=0,
        battery_uj=0.4,
        initial_battery_uj=[0.3, 0.2, 0.1],
        g=ONE,
        h=ONE,
        access="chosen",
        throughput_formula="sum(p) - 0.6 > 0",  # beside 0, a comparison has no tolerance
        price=0,
    )
    assert solve(scenario).episode_return == 0
    assert solve(scenario.replace(initial_battery_uj=[0.1, 0.2, 0.3])).episode_return == 1


@pytest.mark.slow
def test_with_memory_and_in_the_long_run():
    scenario = FLAT.replace(h=[SLOW, ONE], harvest_uj=SHOWERS, harvest_shared=True, **SEEN)
    mdp = MemoryOracle(scenario)
    best = mdp.action_values()[0].max(axis=1) @ mdp.start
    assert solve(scenario).episode_return == pytest.approx(best, abs=1e-12)
    endless = solve(scenario.replace(continuing=True))
    assert endless.episode_return == pytest.approx(3 * mdp.best_mean_reward(), abs=1e-8)


@pytest.mark.slow
def test_with_a_hidden_pu_the_bracket_holds_the_best_over_all_histories():
    scenario = FLAT.replace(pu_correlation=0.9, h=ONE, harvest_uj=Levels([0.4], [1]))
    best, found = MemoryOracle(scenario).best_over_histories(), solve(scenario, beliefs=257)
    assert found.episode_return - 1e-12 <= best <= found.upper_bound + 1e-12
    assert found.upper_bound - found.episode_return < 1e-4


def test_a_long_run_that_only_loses_is_not_scored_as_zero():
    scenario = TINY.replace(continuing=True, throughput_formula="-1", cost_formula="-horizon / 12")
    for episodes in (None, 2):  # a simulation plays runs that are longer than the horizon
        score = evaluate(
            make_policy("random", scenario), scenario, episodes=episodes, metrics={"m": "horizon"}
        )
        found = score.throughput, score.interference, score.metrics["m"]
        assert found == pytest.approx((-1, -0.25, 3))


def test_a_long_run_that_depends_on_its_start_is_refused_by_name():
    dying = TINY.replace(continuing=True, battery_formula="(left > 0) * (left + harvest)")
    with pytest.raises(
        ValueError, match="under this battery_formula it depends on the first state"
    ):
        solve(dying)
    score = evaluate(make_policy("full-power", dying), dying)
    assert (score.regret, "battery_formula" in score.note) == (None, True)


def test_a_score_without_a_bound_says_which_rule_is_the_cause():
    crowd = SMALL.replace(n_users=12, fusion="and")
    score = evaluate(make_policy("random", crowd), crowd, episodes=2)
    assert np.isnan(score.bound)
    assert "relaxation does not cover fusion" in score.note


def test_a_limit_that_only_sending_can_keep():
    scenario = FLAT.replace(cost_formula="sum(p) == 0", interference_limit=0.7)
    scenario = scenario.replace(throughput_formula="-sum(spent)")
    best = solve_constrained(scenario)
    assert (best.throughput, best.price) == pytest.approx(linear_program(scenario), rel=1e-7)
    assert evaluate(best.policy, scenario).interference == pytest.approx(0.7, abs=1e-12)


@pytest.mark.parametrize("continuing", [False, True])
def test_a_limit_at_the_least_cost_is_kept_and_one_below_is_refused(continuing):
    scenario = TINY.replace(cost_formula="0.1 + sum(p)", horizon=7, continuing=continuing)
    assert solve_constrained(scenario.replace(interference_limit=0.1)).throughput < 1e-12
    with pytest.raises(ValueError, match=r"limit = 0\.09: .* cost_formula the least .* is 0\.1\."):
        solve_constrained(scenario.replace(interference_limit=0.09))


def test_a_formula_without_a_value_is_refused_with_its_outcome():
    with pytest.raises(ValueError, match=r"throughput_formula .* nan .* h = \[.*p = \[0.0, 0.0\]"):
        solve(TINY.replace(throughput_formula="max(p * h) / sum(p * h)"))
    assert solve(TINY.replace(throughput_formula="1 / (1 - pu)", pu_activity=0)).throughput == 1


def test_the_sensing_throughput_trade_off():
    times = np.arange(260, 301) / 20
    scenario = Scenario(
        n_users=1,
        horizon=1,
        slot_ms=100,
        sensing_times_ms=times,
        sample_rate_hz=6e6,
        sensing_snr_db=-20,
        detection=0.9,
        sensing_power_mw=0,
        powers_mw=[0.01],
        initial_battery_uj=2,
        g=ONE,
        h=ONE,
        throughput_formula="w * (1 - pu) * (sum(p) > 0)",
        price=0,
    )
    degrees = 2 * 6000 * times
    curve = 0.5 * (1 - times / 100) * chi2.cdf(1.01 * chi2.isf(0.9, degrees), degrees)
    solution = solve(scenario)
    assert solution.q_values([1, 1, 1, 1])[1::2] == pytest.approx(curve, abs=1e-10)
    assert times[solution.policy.predict([1, 1, 1, 1])[0][0]] == 14.15


@pytest.mark.parametrize("field", OWN_RULES)
def test_each_rule_alone_can_tell_users_apart(field):
    scenario = TINY.replace(g=ONE, powers_mw=[0.25], price=1, **{field: OWN_RULES[field]})
    mdp = Oracle(scenario).tabulate()
    best = mdp.action_values()[0].max(axis=1) @ mdp.start
    assert solve(scenario).episode_return == pytest.approx(best, abs=1e-12)
