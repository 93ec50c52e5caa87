"""The exact methods with queues, energy from the slot, and formulas that read the whole slot."""

import itertools
import json
import time

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog
from scipy.special import lambertw

from cases import (
    EVERYTHING,
    HIDDEN,
    PACKETS,
    QUEUED,
    RF_ENERGY,
    SMALL,
    TINY,
    queued_scenarios,
    quietly,
)
from crmac_baselines import (
    Limits,
    Solution,
    TooLargeError,
    diagnose,
    evaluate,
    make_policy,
    noncausal_bound,
    solve,
    solve_constrained,
)
from crmac_baselines.offline import KnownPath
from crmac_baselines.scoring.warm_up import CountedSlots
from crmac_baselines.solver.bellman import general_step
from crmac_baselines.solver.bellman import step as bellman
from crmac_gym import CrmacEnv, Episode, Levels, Scenario, ScenarioWarning
from crmac_gym.envs.problem import Problem
from helpers import DATA
from oracle import linear_program
from queue_oracle import QueueOracle

REFERENCE = json.loads((DATA / "queue-reference.json").read_text())
ONE = Levels([1], [1])
TEXTBOOK = {
    "n_users": 1,
    "g": ONE,
    "continuing": True,
    "horizon": 1,
    "access": "chosen",
    "sensing_power_mw": 0,
    "price": 0,
    "initial_battery_uj": 0,
}


def sample_rule(scenario):
    """The policy for which the reference has metrics."""
    codec = Problem(scenario).observation_codec

    def policy(observations):
        states = codec.decode(observations, len(observations))
        battery, queue = np.rint(states.battery), states.queue if scenario.queue_size else 0
        urgent = (states.h > states.g + 1e-6) | (np.rint(queue) >= 2)
        choices = np.where(urgent, len(scenario.powers_mw), battery >= (scenario.capacity + 1) // 2)
        tau = battery.sum(axis=1) % 2 * (len(scenario.sensing_times_ms) - 1)
        return np.column_stack([tau, choices]).astype(int)

    return policy


@pytest.mark.parametrize("case", REFERENCE.values(), ids=list(REFERENCE))
def test_it_matches_the_reference(case):
    scenario = quietly(SMALL, **case["changes"])  # one case overdraws a battery
    assert solve(scenario).episode_return == pytest.approx(case["optimal_return"], abs=1e-9)
    best = solve_constrained(scenario)
    assert best.throughput == pytest.approx(case["constrained_throughput"], abs=1e-9)
    score = evaluate(sample_rule(scenario), scenario, metrics=True)
    figures = score.metrics | {"throughput": score.throughput, "interference": score.interference}
    for name, expected in case["sample_rule"].items():
        assert figures[name] == pytest.approx(expected, abs=1e-9), name


@settings(max_examples=20)
@given(queued_scenarios(most_states=150))
def test_both_optima_and_the_action_values_match_brute_force(scenario):
    mdp, solution = QueueOracle(scenario).tabulate(), solve(scenario)
    values = mdp.action_values()[0]
    assert solution.episode_return == pytest.approx(values.max(axis=1) @ mdp.start, abs=1e-12)
    assert solution.q_values(mdp.observations(0)) == pytest.approx(values, abs=1e-12)
    visits = mdp.occupancy(lambda seen: np.full(mdp.reward.shape, 1 / len(mdp.actions)))
    blind = evaluate(make_policy("random", scenario), scenario)
    assert blind.episode_return == pytest.approx((visits * mdp.reward).sum(), abs=1e-12)
    if found := linear_program(scenario, mdp):
        assert solve_constrained(scenario).throughput == pytest.approx(found[0], abs=1e-8)
    else:
        with pytest.raises(ValueError, match="No policy can keep interference_limit"):
            solve_constrained(scenario)


@pytest.mark.slow
@settings(max_examples=25)
@given(queued_scenarios(most_users=3, most_states=20_000))
def test_its_policy_earns_its_figures_exactly_and_in_the_env(scenario):
    solution = solve(scenario)
    exact = evaluate(solution.policy, scenario)
    for figure in ("episode_return", "throughput", "interference"):
        assert getattr(exact, figure) == pytest.approx(getattr(solution, figure), abs=1e-12)
    played = evaluate(solution.policy, Problem(scenario, rewards="expected"), episodes=2000)
    assert abs(played.regret) <= 5 * played.stderr + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        EVERYTHING.replace(**PACKETS, **RF_ENERGY, horizon=6),
        QUEUED.replace(continuing=True),
        HIDDEN.replace(**PACKETS, **RF_ENERGY),
    ],
    ids=["memory", "continuing", "a hidden PU"],
)
def test_exact_metrics_are_those_of_the_env(scenario):
    own = {"mixed": "sum(served * g * b) + max(collected * h * q)"}
    for policy in (sample_rule(scenario), make_policy("random", scenario, seed=0)):
        exact = evaluate(policy, scenario, metrics=own).metrics
        played = evaluate(
            policy, scenario, metrics=own, episodes=300 if scenario.continuing else 4000
        )
        assert {"queue", "served", "dropped", "delay_slots", "collected_uj"} < exact.keys()
        for name, value in exact.items():
            assert np.all(
                abs(played.metrics[name] - value) <= 5 * played.metric_errors[name] + 1e-12
            )


def test_in_the_long_run_packets_and_energy_are_conserved():
    scenario = QUEUED.replace(continuing=True, slot_harvest_formula="0.4 * pu * g * (1 - a)")
    metrics = evaluate(make_policy("dp", scenario), scenario, metrics=True).metrics
    assert metrics["served"] + metrics["dropped"] == pytest.approx([0.4, 0.4], abs=1e-9)
    assert metrics["rate"] == pytest.approx(metrics["served"], abs=1e-12)
    lost = metrics["spent_uj"] + metrics["overflow_uj"]
    assert lost == pytest.approx(0.4 + metrics["collected_uj"], abs=1e-9)


def age_with_random_energy(rate, updates, longest):
    scenario = quietly(
        Scenario(),
        **TEXTBOOK,
        h=ONE,
        sensing_times_ms=[1],
        powers_mw=[1],
        quantum_uj=1,
        battery_uj=updates,
        harvest_uj={"values": [0, 1], "probabilities": [1 - rate, rate]},
        queue_size=longest,
        initial_queue=1,
        service_formula="q * (p > 0)",
        throughput_formula="-sum(q)",
    )
    return -solve(scenario).throughput


def test_the_age_with_a_battery_of_one_update_is_that_of_the_best_threshold():
    waits = np.arange(1, 2000)
    probabilities = 0.1 * 0.9 ** (waits - 1)
    cycles = np.maximum(waits, np.arange(1, 50)[:, None])
    by_threshold = (cycles * (cycles + 1) / 2) @ probabilities / (cycles @ probabilities)
    assert age_with_random_energy(0.1, 1, 250) == pytest.approx(by_threshold.min(), abs=1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_age_nears_the_result_for_poisson_energy_and_falls_with_the_battery():
    ages = [0.04 * age_with_random_energy(0.04, updates, 300) for updates in (1, 2, 3)]
    assert ages == pytest.approx([0.90932, 0.73151, 0.65728], abs=5e-6)
    assert ages[0] == pytest.approx(2 * lambertw(0.5**0.5).real, rel=0.01)


def test_harvest_then_transmit_nears_the_closed_forms_peak():
    """A slot sends what the last one harvested, so a cycle of times gets between grid points."""
    tau = np.arange(4, 14) / 20
    scenario = Scenario(
        **TEXTBOOK,
        h=Levels([10], [1]),
        slot_ms=1,
        sensing_times_ms=tau,
        powers_mw=[5],
        quantum_uj=0.05,
        battery_uj=0.7,
        harvest_uj=Levels([0], [1]),
        slot_harvest_formula="tau * g",
    )

    def rate(harvested, now):
        return (1 - now) * np.log2(1 + 10 * harvested / (1 - now))

    cycles = [np.array(list(itertools.product(tau, repeat=length))) for length in range(1, 5)]
    best = max(rate(np.roll(x, 1, axis=1), x).mean(axis=1).max() for x in cycles)
    found = solve(scenario).throughput
    assert found == pytest.approx(best, abs=1e-9)
    assert rate(tau, tau).max() < found < rate(0.4177, 0.4177)


def test_a_discounted_solution_satisfies_bellmans_equation():
    scenario = QUEUED.replace(n_users=1, initial_queue=0, continuing=True)
    mdp = QueueOracle(scenario).tabulate()
    values = solve(scenario, discount=0.9).q_values(mdp.observations(0))
    assert values == pytest.approx(mdp.reward + 0.9 * mdp.transition @ values.max(axis=1), abs=1e-9)


@pytest.mark.parametrize("rate", [0.2, 0.1])
def test_the_least_energy_under_a_limit_on_the_backlog_is_the_linear_programs(rate):
    """The search meets prices at which never serving is almost as good as serving."""
    scenario = Scenario(
        **TEXTBOOK,
        h=ONE,
        sensing_times_ms=[1],
        powers_mw=[1],
        quantum_uj=1,
        battery_uj=1,
        harvest_uj=Levels([0, 1], [0.5, 0.5]),
        queue_size=8,
        arrivals=Levels([0, 1], [1 - rate, rate]),
        service_formula="p > 0",
        throughput_formula="-sum(spent)",
        cost_formula="sum(q)",
        interference_limit=2,
    )
    mdp = QueueOracle(scenario).tabulate()
    states, actions = mdp.reward.shape
    flow = np.kron(np.eye(states), np.ones(actions)) - mdp.transition.reshape(-1, states).T
    stationary = np.vstack([flow, np.ones(states * actions)]), np.eye(states + 1)[-1]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    best = linprog(-mdp.throughput.ravel(), [mdp.cost.ravel()], [2], *stationary, options=tight)
    with pytest.warns(ScenarioWarning, match="slow to leave some states"):
        found = solve_constrained(scenario, limits=Limits(work=5e10))
    assert found.throughput == pytest.approx(-best.fun, abs=1e-8)


def test_scarce_energy_from_the_slot_lengthens_the_warm_up():
    scarce = {
        "harvest_uj": Levels([0], [1]),
        "slot_harvest_formula": "0.1 * pu",
        "pu_activity": 0.02,
    }
    scenario = SMALL.replace(**scarce, continuing=True)
    assert CountedSlots(Problem(scenario), 1, 0).slots > 0.5 * scenario.capacity**2 / 2 / 0.02


def test_a_simulated_share_of_a_negative_optimum_is_undefined():
    scenario = QUEUED.replace(throughput_formula="-sum(q)")
    for seed in range(4):
        played = evaluate(make_policy("dp", scenario), scenario, episodes=20, seed=seed)
        assert np.isnan(played.share_of_optimum)


def test_a_long_run_that_depends_on_the_first_state_is_refused():
    changes = {"harvest_uj": Levels([0], [1]), "slot_harvest_formula": "0.4 * a"}
    with pytest.raises(ValueError, match="slot_harvest_formula it depends on the first state"):
        solve(TINY.replace(**changes, continuing=True))


def test_threads_and_blocks_of_channels_change_nothing(monkeypatch):
    whole = solve(QUEUED)
    monkeypatch.setattr(bellman, "_WORK_PER_THREAD", 1)
    assert np.array_equal(solve(QUEUED).policy.values, whole.policy.values)
    monkeypatch.setattr(general_step, "_CHANNELS_AT_A_TIME", 5)
    assert solve(QUEUED).policy.values == pytest.approx(whole.policy.values, abs=1e-14)


def test_a_diagnosis_adds_up_and_shows_the_queues():
    policy = sample_rule(QUEUED)
    found, regret = diagnose(policy, QUEUED), evaluate(policy, QUEUED).regret
    sums = found.by_slot.sum(), *found.by_battery.sum(axis=1), sum(found.by_decision.values())
    assert sums == pytest.approx([regret] * 4, abs=1e-12)
    assert len(found.costliest[0].queue) == 2


def test_myopic_takes_the_best_reward_also_where_it_must_search():
    scenario = QUEUED.replace(n_users=1, initial_queue=1, cost_formula="pu * sum(p * b)")
    mdp = QueueOracle(scenario).tabulate()
    for limits in (Limits(), Limits(memory_gb=0)):
        taken = make_policy("myopic", scenario, limits=limits).predict(mdp.observations(0))[0]
        earned = (mdp.one_hot(lambda _, taken=taken: taken)(None) * mdp.reward).sum(axis=1)
        assert earned == pytest.approx(mdp.reward.max(axis=1), abs=1e-12)


def test_memoryless_dp_ignores_the_memory_and_keeps_the_queues():
    scenario = QUEUED.replace(harvest_uj=Levels.markov([0, 0.4], [[0.5, 0.5]] * 2))
    assert evaluate(make_policy("memoryless-dp", scenario), scenario).regret == pytest.approx(0)


def test_a_solution_is_stored_and_has_a_lookup_table(tmp_path):
    solution, env = solve(QUEUED), CrmacEnv(QUEUED, observations="multidiscrete")
    solution.save(tmp_path / "best.npz")
    table = solution.lookup_table()
    for path in (tmp_path / "best.npz", DATA / "solution-queues.npz"):
        assert evaluate(Solution.load(path).policy, QUEUED).regret == pytest.approx(0, abs=1e-12)
    assert evaluate(lambda x: table[tuple(x.T)], env).regret == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("field", "changes"),
    [
        ("service_formula", PACKETS),
        ("slot_harvest_formula", RF_ENERGY),
        ("throughput_formula", {"throughput_formula": "sum(p * h / g)"}),
        ("cost_formula", {"cost_formula": "sum(p * b)"}),
    ],
)
def test_what_does_not_cover_it_refuses_by_the_fields_name(field, changes):
    scenario = TINY.replace(**changes)
    names = ["noncausal", "paper-heuristic", "best-response"]
    if field in ("service_formula", "slot_harvest_formula"):
        names.append("decomposed")
    calls = [lambda name=name: make_policy(name, scenario) for name in names]
    calls += [lambda x=x: noncausal_bound(scenario, method=x) for x in ("exact", "relaxed")]
    calls.append(lambda: KnownPath(scenario, Episode.sample(scenario, 0)))
    calls.append(lambda: solve(scenario.replace(pu_correlation=0.5)))
    for call in calls:
        with pytest.raises(ValueError, match=field):
            call()
    hidden = scenario.replace(pu_correlation=0.5)
    score = evaluate(make_policy("myopic", hidden), hidden)
    assert (score.regret, np.isnan(score.bound)) == (None, True)
    assert field in score.note


def test_a_policy_for_another_queue_is_refused():
    with pytest.raises(ValueError, match="made for queue_size = 0"):
        evaluate(make_policy("dp", TINY), QUEUED)


def test_a_metric_may_be_named_as_one_that_the_scenario_lacks():
    policy = make_policy("full-power", TINY)
    assert evaluate(policy, TINY, metrics={"queue": "2"}).metrics["queue"] == pytest.approx(2)
    with pytest.raises(ValueError, match="Name your metric 'queue' anew"):
        evaluate(make_policy("full-power", QUEUED), QUEUED, metrics={"queue": "2"})


def test_too_large_a_model_is_refused_at_once_with_its_size_and_what_to_shrink():
    scenario, started = Scenario(**PACKETS | {"queue_size": 1000}), time.process_time()
    with pytest.raises(TooLargeError, match=r"GB.*5\.5e\+12 states.*lower queue_size"):
        solve(scenario)
    assert time.process_time() - started < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "regret"), [("queue", 2.052), ("age", 9.184), ("rf-powered", 1.148)]
)
def test_each_preset_rewards_planning_at_a_price_near_its_shadow_price(preset, regret):
    myopic = evaluate(make_policy("myopic", preset), preset)
    assert myopic.regret == pytest.approx(regret, abs=5e-4)
    assert solve(preset).interference == pytest.approx(0.01, rel=0.05)
