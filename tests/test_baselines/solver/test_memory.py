"""Laws with memory, the PU with feedback, and continuing tasks, against explicit MDPs."""

import functools
import json

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

from cases import ENDLESS, EVERYTHING, SEEN, SHOWERS, SLOW, SMALL, TINY, WEATHER, WITH_MEMORY
from crmac_baselines import (
    Limits,
    NotExactError,
    Solution,
    TooLargeError,
    diagnose,
    evaluate,
    make_policy,
    solve,
    solve_constrained,
)
from crmac_baselines.solver.forward import chain, long_run
from crmac_gym import Levels, Scenario
from helpers import DATA, table_policy
from memory_oracle import MemoryOracle

FLIP = [[0, 1], [1, 0]]
MICRO = TINY.replace(
    battery_uj=0.4, sensing_times_ms=[0.2], powers_mw=[0.0, 0.25], g=Levels([0.3], [1])
)
ALONE = MICRO.replace(n_users=1, battery_uj=0.8, continuing=True)
FINITE = {
    "alike": MICRO.replace(h=SLOW, harvest_uj=SHOWERS, **SEEN),
    "unlike": MICRO.replace(h=[SLOW, TINY.h], harvest_uj=[TINY.harvest_uj, WEATHER]),
    "three": MICRO.replace(
        n_users=3, h=SLOW, harvest_uj=SHOWERS, harvest_shared=True, powers_mw=[0.25]
    ),
}
LONG = {
    "chains": ALONE.replace(h=SLOW, harvest_uj=WEATHER, **SEEN),
    "two users": MICRO.replace(harvest_uj=SHOWERS, harvest_shared=True, continuing=True),
    # Sun and gain are in step for ever, or out of step for ever.
    "periodic": ALONE.replace(
        h=Levels.markov([0.1, 4], FLIP),
        harvest_uj=Levels.markov([0, 0.8], FLIP),
        sensing_power_mw=1,
    ),
}


@functools.cache
def oracle(name):
    return MemoryOracle((FINITE | LONG)[name])


def env_of(scenario):
    return gym.make("CRMAC-v0", scenario=scenario, observations="multidiscrete")


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_both_optima_match_the_reference(name):
    scenario, optimum, throughput = WITH_MEMORY[name]
    assert solve(scenario).episode_return == pytest.approx(optimum, abs=1e-9)
    assert solve_constrained(scenario).throughput == pytest.approx(throughput, abs=1e-9)


def test_the_fading_preset_matches_the_reference():
    fading = Scenario.preset("fading").replace(price=4.4)
    assert solve(fading).episode_return == pytest.approx(3.280483340425726, abs=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["fading", "solar"])
def test_a_presets_price_is_its_shadow_price(name):
    assert round(solve_constrained(name).price, 1) == Scenario.preset(name).price


@pytest.mark.parametrize(
    ("name", "earned"),
    [("small, PU seen", 3.3146233971332926), ("small, continuing", 2.9603040886356786)],
)
def test_a_discounted_policy_gets_its_ordinary_score(name, earned):
    scenario, optimum, _ = WITH_MEMORY[name]
    found = solve(scenario, discount=0.9)
    assert (found.episode_return, found.upper_bound) == pytest.approx((earned, optimum), abs=1e-9)
    assert evaluate(found.policy, scenario).episode_return == pytest.approx(earned, abs=1e-9)


@pytest.mark.parametrize(("size", "throughput"), [(1, 0.25), (4, 0.625), (11, 1.0625)])
def test_shaviv_and_ozgurs_closed_form(size, throughput):
    unit = Levels([1], [1])
    scenario = Scenario(
        n_users=1,
        g=unit,
        h=unit,
        sensing_times_ms=[1],
        sensing_power_mw=0,
        quantum_uj=1,
        powers_mw=list(range(size + 1)),
        battery_uj=size,
        initial_battery_uj=0,
        access="chosen",
        price=0,
        harvest_uj=Levels([0, size], [0.5, 0.5]),
        continuing=True,
    )
    assert solve(scenario).throughput == pytest.approx(throughput, abs=1e-10)


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("name", FINITE)
def test_values_match_quantecon(name):
    mdp, found = oracle(name), solve(env_of(FINITE[name]))
    values, _ = backward_induction(DiscreteDP(mdp.reward, mdp.transition, 1.0), 3)
    assert found.episode_return == pytest.approx(values[0] @ mdp.start, abs=1e-12)
    for slot in range(3):
        expected = mdp.reward + mdp.transition @ values[slot + 1]
        assert found.q_values(mdp.observations(slot)) == pytest.approx(expected, abs=1e-12)
    assert found.q_values(mdp.observations(2)[5]) == pytest.approx(expected[5], abs=1e-12)
    table = found.lookup_table()
    played = evaluate(lambda points: table[tuple(points.T)], env_of(FINITE[name]))
    assert (played.regret, played.interference) == pytest.approx((0, found.interference), abs=1e-12)


@pytest.mark.parametrize("name", FINITE)
def test_scores_and_splits_match_the_explicit_chain(name):
    mdp, env = oracle(name), env_of(FINITE[name])
    policy, values = table_policy(env, 0), mdp.action_values()
    visits = mdp.occupancy(mdp.one_hot(policy))
    score, found = evaluate(policy, env), diagnose(policy, env, top=2)
    assert score.episode_return == pytest.approx((visits * mdp.reward).sum(), abs=1e-12)
    regrets = (visits * (values.max(axis=2, keepdims=True) - values)).sum(axis=(1, 2))
    assert found.by_slot == pytest.approx(regrets, abs=1e-12)
    assert found.costliest[0].last_harvest_uj is not None
    blind = mdp.occupancy(lambda seen: np.full((len(seen), len(mdp.actions)), 1 / len(mdp.actions)))
    assert evaluate(make_policy("random", env), env).episode_return == pytest.approx(
        (blind * mdp.reward).sum(), abs=1e-12
    )


@pytest.mark.parametrize("name", LONG)
def test_the_long_run_matches_a_linear_program_and_quantecon(name):
    mdp, env = oracle(name), env_of(LONG[name])
    assert solve(env).episode_return == pytest.approx(3 * mdp.best_mean_reward(), abs=1e-8)
    values = DiscreteDP(mdp.reward, mdp.transition, 0.8).solve("policy_iteration").v
    assert solve(env, discount=0.8).q_values(mdp.observations(0)) == pytest.approx(
        mdp.reward + 0.8 * mdp.transition @ values, abs=1e-9
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", LONG)
def test_long_run_scores_are_cesaro_limits(name, seed):
    mdp, env = oracle(name), env_of(LONG[name])
    policy = table_policy(env, seed)
    visits, score = mdp.long_run(mdp.one_hot(policy)), evaluate(policy, env)
    expected = (visits * mdp.throughput).sum(), (visits * mdp.cost).sum()
    assert (score.throughput, score.interference) == pytest.approx(expected, abs=1e-10)
    found = diagnose(policy, env)
    for total in (found.by_slot.sum(), sum(found.by_decision.values()), found.regret):
        assert total == pytest.approx(score.regret, abs=1e-9)


def test_a_policy_that_may_get_stuck_is_scored_from_the_start():
    """Whichever user's battery fills first stops for ever, and the other then plays on alone."""
    scenario = MICRO.replace(
        battery_uj=0.6,
        initial_battery_uj=0.2,
        continuing=True,
        price=0,
        h=[Levels([1], [1]), Levels([9], [1])],
        harvest_uj=Levels([0, 0.4], [0.9, 0.1]),
    )

    def policy(seen):
        full = seen[:, -2:] == 3
        sits_out = np.column_stack([full[:, 0], full[:, 1] & ~full[:, 0]])
        return np.column_stack([np.zeros(len(seen), int), np.where(sits_out, 0, 2)])

    mdp = MemoryOracle(scenario)
    expected = (mdp.long_run(mdp.one_hot(policy)) * mdp.throughput).sum()
    assert evaluate(policy, env_of(scenario)).throughput == pytest.approx(expected, abs=1e-10)


def test_equal_rows_give_the_memoryless_optimum():
    rows = [[0.5, 0.5]] * 2
    chains = {
        name: Levels.markov(getattr(TINY, name).values, rows) for name in ("g", "h", "harvest_uj")
    }
    assert solve(TINY.replace(**chains)).episode_return == pytest.approx(
        solve(TINY).episode_return, abs=1e-13
    )


def test_memoryless_dp_shows_what_memory_is_worth():
    scenario = WITH_MEMORY["small, PU seen"][0]
    assert 0.5 < evaluate(make_policy("memoryless-dp", scenario), scenario).share_of_optimum < 0.9
    assert evaluate(make_policy("memoryless-dp", SMALL), SMALL).regret == pytest.approx(
        0, abs=1e-12
    )
    with pytest.raises(ValueError, match="memoryless-dp"):
        evaluate(solve(SMALL).policy, scenario)


def test_an_unconverged_long_run_is_refused_and_leaves_scores_without_regret():
    scenario, hurried = LONG["chains"], Limits(work=5e7)
    with pytest.raises(TooLargeError, match="had not converged"):
        solve(scenario, limits=hurried)
    score = evaluate(make_policy("myopic", scenario), scenario, episodes=2, limits=hurried)
    assert score.regret is None
    assert "did not converge" in score.note


def test_a_very_slow_chain_gives_the_mean_of_its_standing_levels():
    seldom, suns = 1e-6, [0.2, 0.4]
    weather = Levels.markov(suns, [[1 - seldom, seldom], [seldom, 1 - seldom]])
    standing = [solve(ALONE.replace(harvest_uj=Levels([uj], [1]))).episode_return for uj in suns]
    found = solve(ALONE.replace(harvest_uj=weather), limits=Limits(work=2e10))
    assert found.episode_return == pytest.approx(np.mean(standing), rel=100 * seldom)


def test_with_no_harvest_nothing_is_lost_in_the_long_run():
    barren = SMALL.replace(continuing=True, harvest_uj=Levels([0], [1]))
    assert evaluate(make_policy("random", barren), barren).share_of_optimum == 1


def test_size_estimates_cover_the_new_axes():
    gain = {"mean": 1, "levels": 9, "correlation": 0.9}
    with pytest.raises(TooLargeError):
        solve(Scenario.preset("large").replace(g=gain, h=gain))


@pytest.mark.parametrize(("scenario", "discount"), [(EVERYTHING, 1), (ENDLESS, 1), (TINY, 0.5)])
def test_a_solution_with_memory_is_version_2(tmp_path, scenario, discount):
    solved, path = solve(scenario, discount=discount), tmp_path / "best.npz"
    solved.save(path)
    with np.load(path) as archive:
        assert json.loads(str(archive["header"]))["format_version"] == 2
    loaded = Solution.load(path)
    assert loaded == solved
    assert evaluate(loaded.policy, scenario).episode_return == pytest.approx(solved.episode_return)


def test_format_2_still_opens():
    loaded = Solution.load(DATA / "solution-v2.npz", EVERYTHING)
    assert evaluate(loaded.policy, EVERYTHING).episode_return == pytest.approx(
        WITH_MEMORY["everything"][1]
    )


def test_a_chain_that_gmres_gives_up_on_is_squared_if_it_is_small_and_else_refused(monkeypatch):
    """Even where both solves stop at the same wrong answer."""
    scenario = TINY.replace(continuing=True)
    policy = make_policy("random", scenario)
    expected = evaluate(policy, scenario).episode_return
    monkeypatch.setattr(chain, "gmres", lambda drift, moved, **_: (np.zeros(len(moved)), 1))
    monkeypatch.setattr(long_run, "_AGREEMENT", 10)
    assert evaluate(policy, scenario).episode_return == pytest.approx(expected, abs=1e-12)
    monkeypatch.setattr(long_run, "_MOST_SQUARED", 10)
    with pytest.raises(NotExactError, match="did not converge"):
        evaluate(policy, scenario)
