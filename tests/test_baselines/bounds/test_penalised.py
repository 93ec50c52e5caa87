import dataclasses
import functools
import itertools
import json
import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cases import OPTIMAL_RETURNS, SLOW, TINY, UNEQUAL, quietly, scenarios
from crmac_agents.suite.record import BOUNDS_FILE
from crmac_baselines import (
    Limits,
    TooLargeError,
    evaluate,
    make_policy,
    noncausal_bound,
    solve,
    solve_constrained,
)
from crmac_baselines.bounds.penalised import estimate
from crmac_baselines.bounds.penalised import penalties as fitting
from crmac_baselines.bounds.penalised.charge_worth import worth_of_charge
from crmac_baselines.bounds.penalised.dual import Dual
from crmac_baselines.bounds.penalised.modes import log_snr, modes_of, moves_of, tangent
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_gym import CrmacEnv, Episode, Scenario
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import throughput
from oracle import Oracle, joint

UNLIKE = UNEQUAL.replace(sensing_snr_db=-10, interference_counts="always", price=0.5)
THREE = TINY.replace(n_users=3, fusion="majority", powers_mw=[0.25, 1.0], battery_uj=0.6, price=1)
CASES = {"unlike users": UNLIKE, "a majority of three": THREE}
TEMPERATURES = np.geomspace(3e-3, 1e-4, 20)


def penalised(problem, **options):
    return noncausal_bound(problem, method="penalised", **options)


def started(problem, episodes, seed):
    batch = Batch(problem, episodes)
    batch.start(batch.draw(np.random.default_rng(seed)))
    return batch


class Parts:
    """The bound's pieces, fitted on few episodes of a poor policy."""

    def __init__(self, scenario, episodes=400):
        self.problem = problem = Problem(scenario)
        self.modes = modes_of(problem)
        self.moves = moves_of(problem, self.modes)
        played = make_policy("random", scenario, seed=1).play(started(problem, episodes, 0))
        self.visited = [states for states, _ in played]
        self.penalties = fitting.fit_penalties(
            problem, self.modes, self.moves, self.visited, lambda: None
        )

    def dual(self, seed):
        draws = started(self.problem, 1, seed).draws[0]
        uniform = np.random.default_rng(seed).random(len(draws))
        known = estimate.known_episode(self.problem, self.penalties, draws, uniform)
        best = best_penalised_plan(self.problem, self.penalties, draws, uniform)
        return Dual(self.problem.rules, self.modes, self.moves, known), best - self.penalties.start


parts_of = functools.cache(Parts)


def total(values, batteries):
    return sum(own[battery] for own, battery in zip(values, batteries, strict=True))


def best_penalised_plan(problem, penalties, draws, uniform):
    """By trying every action, with each penalty as it is defined, and nothing cancelled."""
    scenario, known = problem.scenario, problem.draw_layout.split(draws)
    oracle, harvests = Oracle(scenario), list(joint(scenario.per_user("harvest_uj")))
    means = [slot.mean() for slot in penalties.slots]
    means.append(0 * means[0])

    @functools.cache
    def mean_next(slot, left):
        return sum(p * total(means[slot + 1], oracle.recharged(left, x)) for x, p in harvests)

    @functools.cache
    def best(slot, battery):
        if slot == scenario.horizon:
            return 0.0
        g, h, found = known.g[slot], known.h[slot], []
        for_gains = total(penalties.slots[slot].at(g, h) - means[slot], battery)
        for action in oracle.actions:
            outcomes = list(oracle.outcomes(g, h, battery, action))
            reward = sum(p * (bits - scenario.price * cost) for p, bits, cost, _ in outcomes)
            busy = uniform[slot] >= outcomes[0][0] + outcomes[2][0]
            after = oracle.recharged(outcomes[int(busy)][3], known.harvest_uj[slot])
            expected = sum(p * mean_next(slot, tuple(left)) for p, *_, left in outcomes)
            for_outcome = total(means[slot + 1], after) - expected
            found.append(reward - for_gains - for_outcome + best(slot + 1, after))
        return max(found)

    return best(0, oracle.first)


def check_dual(parts, seed):
    dual, best = parts.dual(seed)
    rng = np.random.default_rng(seed)
    dual.descend(TEMPERATURES)
    tight, fitted = dual.value(), [x.copy() for x in dual.multipliers]
    assert tight >= best - 1e-9
    for size in (1e-3, 0.03, 1):
        for own, good in zip(dual.multipliers, fitted, strict=True):
            own[:] = good + size * rng.normal(size=own.shape)
        assert dual.value() >= best - 1e-9
    return tight - best


@pytest.mark.parametrize("name", CASES)
def test_the_dual_is_at_least_the_best_plan_for_any_multipliers_and_close_for_its_own(name):
    gaps = [check_dual(parts_of(CASES[name]), seed) for seed in range(3)]
    assert np.mean(gaps) < 0.03 * solve(CASES[name]).episode_return


@pytest.mark.slow
@settings(max_examples=40)
@given(scenarios(most_users=3), st.sampled_from(["or", "and", "majority", 2]), st.integers(0, 99))
def test_the_dual_is_at_least_the_best_plan_in_any_model(scenario, fusion, seed):
    check_dual(Parts(quietly(scenario, fusion=fusion, sensing_snr_db=-8), episodes=5), seed)


def test_one_user_has_no_duality_gap():
    dual, best = Parts(TINY.replace(n_users=1, price=1, pu_inr=2)).dual(seed=0)
    dual.descend(TEMPERATURES)
    assert dual.value() == pytest.approx(best, abs=1e-9)


def test_a_tangent_touches_the_throughput_and_is_never_below_it():
    problem, signals = Problem(UNLIKE), np.linspace(0, 40, 401)
    modes, rules = modes_of(problem), problem.rules
    for mode, touched in itertools.product(range(1, len(modes.tau)), (0, 7, 300)):
        shape = modes.free_silent[mode], modes.free_on_air[mode]
        curve = np.array([throughput(rules, modes.airtime_ms[mode], x, *shape) for x in signals])
        slope, intercept = tangent(
            rules, modes, mode, log_snr(rules, modes, mode, signals[touched])
        )
        above = intercept + slope * signals - curve
        assert above.min() > -1e-12
        assert above[touched] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_the_penalty_for_the_gains_has_a_mean_of_exactly_0(name):
    scenario, slot = CASES[name], parts_of(CASES[name]).penalties.slots[1]
    pairs = itertools.product(*(joint(scenario.per_user(gain)) for gain in "gh"))
    mean = sum(p * q * slot.at(np.array(g), np.array(h)) for (g, p), (h, q) in pairs)
    assert len(np.unique(slot.bins)) > 1
    assert mean == pytest.approx(slot.mean(), abs=1e-14)


@pytest.mark.parametrize("policy", ["dp", "full-power"])
def test_each_penalty_has_mean_0_in_the_env_under_other_policies(policy):
    parts, users, paid = parts_of(UNLIKE), np.arange(2), []
    batch, penalties = started(parts.problem, 20_000, seed=3), parts.penalties
    for slot, (states, _) in enumerate(make_policy(policy, UNLIKE).play(batch)):
        battery, own = states.battery.astype(int), penalties.slots[slot]
        seen = np.take_along_axis(own.at(states.g, states.h), battery[..., None], 2)[..., 0]
        paid.append(seen - own.mean()[users, battery])
        if not batch.ended:
            last = batch.last_slot
            left = np.rint((last.b - last.spent) / UNLIKE.quantum_uj).astype(int)
            reached = penalties.slots[slot + 1].mean()[users, batch.states.battery.astype(int)]
            paid.append(reached - penalties.values[slot, users, left])
    paid = np.array(paid)
    assert paid.std(axis=1).max() > 0.01
    assert (abs(paid.mean(axis=1)) <= 4 * stats.sem(paid, axis=1) + 1e-12).all()


@pytest.mark.parametrize("name", CASES)
def test_the_penalised_return_has_the_policys_mean_and_the_uniforms_are_uniform(name):
    parts = parts_of(CASES[name])
    played = estimate.play(started(parts.problem, 20_000, seed=4), parts.modes, parts.penalties)
    exact = evaluate(AdditivePolicy(parts.problem, parts.penalties.values), CASES[name])
    returns = played.penalised_returns
    assert returns.mean() == pytest.approx(exact.episode_return, abs=4 * stats.sem(returns))
    uniforms = estimate.uniforms_behind(played, np.random.default_rng(0))
    assert ((uniforms >= played.free) == played.busy).all()
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


def test_no_dual_is_below_the_plan_that_the_look_ahead_played():
    parts, rng = parts_of(THREE), np.random.default_rng(0)
    pieces = parts.modes, parts.moves, parts.penalties, TEMPERATURES, rng
    assert min(estimate.excesses_of(started(parts.problem, 50, seed=5), *pieces)) > -1e-9


def test_the_worth_of_charge_is_that_of_the_best_action():
    parts, oracle = parts_of(THREE), Oracle(THREE)
    states, values = parts.visited[1][:4], parts.penalties.values[1]
    levels = np.array([g.values for g in THREE.per_user("g")])
    found = worth_of_charge(parts.problem.rules, parts.modes, parts.moves, values, levels, states)
    for state, level in np.ndindex(len(states), 2):
        g, battery, best = states.g[state].copy(), states.battery[state].astype(int), []
        g[0] = levels[0, level]
        for battery[0] in range(THREE.capacity + 1):
            outcomes = (oracle.outcomes(g, states.h[state], battery, x) for x in oracle.actions)
            scores = (
                sum(p * (bits - cost + total(values, left)) for p, bits, cost, left in one)
                for one in outcomes
            )
            best.append(max(scores))
        assert found[state, 0, level] == pytest.approx(np.subtract(best, best[0]), abs=2e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_just_above_the_optimum(name):
    scenario = CASES[name]
    bound, best = penalised(scenario, episodes=100), solve(scenario).episode_return
    assert best - 3 * bound.stderr < bound.episode_return < 1.04 * best
    assert (bound.method, bound.episodes) == ("penalised", 100)
    assert bound.throughput > solve_constrained(scenario).throughput


@pytest.mark.parametrize("spoil", [lambda x, rng: 0 * x, lambda x, rng: -x * rng.random(x.shape)])
def test_badly_fitted_penalties_still_give_a_bound(monkeypatch, spoil):
    fit, rng, best = fitting._fit_slot, np.random.default_rng(0), solve(UNLIKE).episode_return
    good = penalised(UNLIKE, episodes=100)

    def fit_badly(*arguments):
        slot = fit(*arguments)
        return dataclasses.replace(slot, worth=spoil(slot.worth, rng))

    monkeypatch.setattr(fitting, "_fit_slot", fit_badly)
    bad = penalised(UNLIKE, episodes=400)
    assert bad.episode_return > good.episode_return > best - 3 * good.stderr


@pytest.mark.slow
@settings(max_examples=40)
@given(scenarios(most_users=3), st.sampled_from(["or", "and", "majority", 2]))
def test_the_bound_is_not_below_the_optimum_of_any_model(scenario, fusion):
    scenario = quietly(scenario, fusion=fusion, sensing_snr_db=-8)
    bound = penalised(scenario, episodes=100)
    assert bound.episode_return >= solve(scenario).episode_return - 4 * bound.stderr - 1e-9


def test_scaling_the_throughput_and_the_priced_cost_scales_the_bound():
    """A slot four times as long, with the same airtime and sensing, has a quarter of each."""
    short = TINY.replace(sensing_times_ms=[0.5], sensing_power_mw=0.4, price=1)
    short = short.replace(detection=0.9, false_alarm=0.1)
    long = quietly(short, slot_ms=8, sensing_times_ms=[6.5], sensing_power_mw=0.2 / 6.5)
    first, second = (penalised(x, episodes=5) for x in (short, long))
    assert 4 * second.episode_return == pytest.approx(first.episode_return, rel=1e-6)
    assert 4 * second.stderr == pytest.approx(first.stderr, rel=1e-4)


def test_the_unit_of_interference_plays_no_part():
    other = quietly(THREE, g={"mean": 1e-6, "levels": 2}, price=1e6)
    first, second = (penalised(x, episodes=5) for x in (THREE, other))
    assert second.episode_return == pytest.approx(first.episode_return, rel=1e-6)


def test_the_result_goes_by_the_seed_and_not_by_the_threads(monkeypatch):
    found = []
    for threads, seed in ((1, 0), (3, 0), (3, 1)):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        found.append(penalised(THREE, episodes=7, seed=seed))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    "changes", [{"powers_mw": [0.0]}, {"sensing_power_mw": 9.0}, {"price": 1e9}]
)
def test_where_nothing_can_be_earned_the_bound_is_0(changes):
    assert penalised(quietly(TINY, **changes), episodes=3).episode_return == pytest.approx(0)


@pytest.mark.parametrize(
    ("problem", "cause", "methods"),
    [
        (UNEQUAL, "unlike detectors (sensing_snr_db)", '"exact" or "relaxed"'),
        (TINY.replace(detection=[0.8, 0.9]), "unlike detectors (detection)", '"exact" or'),
        (TINY.replace(pu_correlation=0.5), "pu_correlation", 'Use method = "exact".'),
        (TINY.replace(h=SLOW), "memory in h", '"exact" or "relaxed"'),
        (Scenario(n_users=8, continuing=True), "continuing", 'Use method = "relaxed".'),
        (Scenario(n_users=8, cost_formula="sum(p)"), "cost_formula", 'Only method = "exact"'),
        (CrmacEnv(TINY, quantised=False, actions="box"), "quantised = False", '= "relaxed".'),
        (CrmacEnv(TINY, episodes=[Episode.sample(TINY, 0)]), "given episodes", '"exact" or'),
    ],
)
def test_a_refusal_names_the_cause_and_the_methods_that_work(problem, cause, methods):
    with pytest.raises(ValueError, match="The penalised bound does not cover") as refusal:
        penalised(problem)
    assert cause in str(refusal.value)
    assert methods in str(refusal.value)


def test_the_relaxation_points_here_for_a_fusion_rule():
    scenario = Scenario(n_users=8, fusion="majority")
    with pytest.raises(ValueError, match=r'fusion\. Use method = "penalised"\.'):
        noncausal_bound(scenario)
    assert (
        'method="penalised"' in evaluate(make_policy("random", scenario), scenario, episodes=2).note
    )


@pytest.mark.parametrize(
    ("problem", "limits"), [({"n_users": 200}, Limits()), ("dense", Limits(memory_gb=0.01))]
)
def test_it_keeps_to_the_limits(problem, limits):
    with pytest.raises(TooLargeError, match="The penalised bound would take"):
        penalised(problem, limits=limits)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "large"])
def test_it_is_within_a_few_percent_of_an_exact_optimum(name):
    assert 1 < penalised(name).episode_return / OPTIMAL_RETURNS[name] < 1.02


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_certifies_decomposed_on_dense():
    bound, policy = penalised("dense"), make_policy("decomposed", "dense")
    played = evaluate(policy, CrmacEnv("dense", rewards="expected"), episodes=10_000, seed=0)
    assert 1 < bound.episode_return / played.episode_return < 1.025
    shipped = json.loads(BOUNDS_FILE.read_text())["dense"]
    assert bound.episode_return == pytest.approx(shipped["episode_return"], abs=bound.stderr)
    assert math.hypot(bound.stderr, played.stderr) < 0.003 * played.episode_return
