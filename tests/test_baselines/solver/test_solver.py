import signal
import time

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP, backward_induction

from cases import OPTIMAL_RETURNS, SCENARIOS, TINY, UNEQUAL, quietly, scenarios
from crmac_baselines import Limits, TooLargeError, evaluate, solve, solve_constrained
from crmac_baselines.solver.size import Size
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym import Levels
from helpers import interruptible, run_python, scrambled_policy
from oracle import Oracle


@pytest.mark.parametrize("name", OPTIMAL_RETURNS)
def test_it_matches_the_reference(name):
    assert solve(SCENARIOS[name]).episode_return == pytest.approx(OPTIMAL_RETURNS[name], rel=1e-9)


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("scenario", [TINY, UNEQUAL])
def test_it_matches_quantecon_on_an_explicit_mdp(scenario):
    mdp = Oracle(scenario).tabulate()
    values, _ = backward_induction(DiscreteDP(mdp.reward, mdp.transition, 1.0), scenario.horizon)
    assert solve(scenario).episode_return == pytest.approx(values[0] @ mdp.start, rel=1e-12)


@settings(max_examples=40)
@given(scenarios())
def test_it_matches_brute_force_on_random_scenarios(scenario):
    mdp = Oracle(scenario).tabulate()
    best = mdp.action_values()[0].max(axis=1) @ mdp.start
    assert solve(scenario).episode_return == pytest.approx(best, abs=1e-12)


@pytest.mark.slow
@given(scenarios(most_users=3), st.integers(0, 99))
def test_its_policy_earns_its_figures_and_no_policy_earns_more(scenario, seed):
    solution = solve(scenario)
    played = evaluate(solution.policy, scenario)
    for figure in ("episode_return", "throughput", "interference"):
        assert getattr(played, figure) == pytest.approx(getattr(solution, figure), abs=1e-12)
    assert evaluate(scrambled_policy(scenario, seed), scenario).regret >= -1e-12


@pytest.mark.slow
@given(scenarios(most_users=3), st.sampled_from([0.1, 0.22, 0.6, 2.0]))
def test_an_added_power_or_a_lower_price_never_hurts(scenario, power):
    best = solve(scenario).episode_return - 1e-12
    assert (
        solve(quietly(scenario, powers_mw=sorted({*scenario.powers_mw, power}))).episode_return
        >= best
    )
    assert solve(quietly(scenario, price=scenario.price / 2)).episode_return >= best


@given(scenarios(most_users=3))
def test_the_size_estimate_covers_the_tables(scenario):
    tables, size = Tables(scenario), Size(scenario)
    assert len(tables.move_list.action) <= size.moves
    assert len(tables.options.move) <= size.pairs <= tables.index.move_of.size


@pytest.mark.parametrize(
    "changes",
    [
        {"n_users": 1},
        {"horizon": 1},
        {
            "h": Levels([1], [1]),
            "g": Levels([1], [1]),
            "powers_mw": [0.5],
            "sensing_times_ms": [0.2],
        },
        {"pu_activity": 0},
        {"pu_activity": 1},
        {"harvest_uj": {"mean": 0, "levels": 3}},
        {"sensing_power_mw": 0},
    ],
)
def test_edge_cases_match_brute_force(changes):
    scenario = TINY.replace(price=1, **changes)
    mdp = Oracle(scenario).tabulate()
    best = mdp.action_values()[0].max(axis=1) @ mdp.start
    assert solve(scenario).episode_return == pytest.approx(best, abs=1e-12)


def test_the_lookup_table_plays_like_the_policy():
    table = solve(UNEQUAL).lookup_table()
    env = gym.make("CRMAC-v0", scenario=UNEQUAL, observations="multidiscrete")
    assert table.shape == (3, 2, 2, 2, 3, 5, 5, 3)
    assert evaluate(lambda points: table[tuple(points.T)], env).regret == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.slow
def test_the_number_of_threads_changes_no_bit():
    code = (
        "import crmac_baselines as b; s = b.solve(); print(s, hash(tuple(s.policy.values.ravel())))"
    )
    assert len({run_python("-c", code, NUMBA_NUM_THREADS=threads) for threads in "13"}) == 1


@pytest.mark.parametrize(
    ("method", "instead"),
    [
        (solve, "'decomposed' can be simulated"),
        (solve_constrained, "'decomposed' can be simulated"),
        (lambda s: evaluate(np.zeros_like, s), "Pass episodes"),
    ],
)
@pytest.mark.parametrize(
    "scenario", ["dense", {"n_users": 256}, {"n_users": 4}, {"battery_uj": 1e5}]
)
def test_too_large_is_refused_at_once_with_advice(method, instead, scenario):
    started = time.process_time()
    with pytest.raises(TooLargeError, match=f"about .* GB .*fewer levels.*{instead}"):
        method(scenario)
    assert time.process_time() - started < 1


def test_the_caller_sets_the_limit():
    with pytest.raises(TooLargeError):
        solve(TINY, limits=Limits(work=10))
    with pytest.raises(TooLargeError, match="lookup table"):
        solve(TINY).lookup_table(Limits(memory_gb=1e-9))
    assert solve(TINY, limits=Limits(float("inf"), float("inf"))) == solve(TINY)


@pytest.mark.slow
def test_a_long_solve_shows_progress_and_stops_on_ctrl_c():
    solve(TINY)
    with interruptible("solve", "--scenario", "large", "--set", "horizon=900") as process:
        assert "Solving" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=5) == 130
        assert "Traceback" not in process.stderr.read()
