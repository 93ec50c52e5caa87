"""Models that declare their own actions and state, against reference values and brute force."""

import json
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest

from cases import quietly
from crmac_baselines import (
    Solution,
    TooLargeError,
    as_mdp,
    diagnose,
    evaluate,
    make_policy,
    policy_values,
    solve,
    solve_constrained,
)
from crmac_gym import CrmacEnv, Scenario, ScenarioWarning
from declared_models import metric_formulas, random_model
from declared_oracle import DeclaredOracle
from helpers import DATA, needs_native_vector

REFERENCE = json.loads((DATA / "variables-reference.json").read_text())["cases"]
NUMBERED = {"observations": "multidiscrete", "actions": "discrete"}
LONG = [pytest.mark.slow, pytest.mark.exhaustive]
FIGURES = ("episode_return", "throughput", "interference")


def scenario_of(case):
    return Scenario.preset(case["preset"]).replace(**case["changes"])


def close(expected, scenario):
    """Long-run means come from iterations, and are held to less."""
    return pytest.approx(expected, rel=0, abs=1e-7 if scenario.continuing else 1e-9)


def figures(score):
    return [getattr(score, name) for name in FIGURES]


def sample_rule(actions):
    """The policy for which the reference has figures."""
    return lambda seen: 7 * (seen @ np.arange(seen.shape[-1])) % actions


# The reference values.


@pytest.mark.parametrize("case", REFERENCE.values(), ids=list(REFERENCE))
def test_it_matches_the_reference(case):
    env = CrmacEnv(scenario := scenario_of(case), **NUMBERED)
    assert solve(scenario).episode_return == close(case["optimal_return"], scenario)
    if expected := case.get("sample_rule"):
        score = evaluate(sample_rule(env.action_space.n), env)
        assert {name: getattr(score, name) for name in expected} == close(expected, scenario)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("case", REFERENCE.values(), ids=list(REFERENCE))
def test_the_oracle_matches_the_reference(case):
    oracle = DeclaredOracle(case["preset"], case["changes"])
    assert oracle.optimal_return() == close(case["optimal_return"], oracle.scenario)
    if expected := case.get("sample_rule"):
        score = oracle.score(oracle.tabulate(sample_rule(oracle.actions.count)))
        assert {name: getattr(score, name) for name in expected} == close(expected, oracle.scenario)


# The textbook checks.


def test_a_queue_written_with_a_variable_and_an_event_has_the_built_in_queues_optimum():
    radio = Scenario.preset("small").replace(battery_uj=0.6, horizon=8, g={"mean": 1, "levels": 1})
    sent = "(p * h > 0.2) * (1 - pu)"
    built_in = radio.replace(
        queue_size=2,
        initial_queue=[0, 1],
        arrivals={"values": [0, 1], "probabilities": [0.6, 0.4]},
        service_formula=sent,
    )
    leaves = f"minimum(held, {sent})"
    written_out = radio.replace(
        events={"arrives": {"probability": "0.4"}},
        variables={"held": {"max": 2, "initial": [0, 1], "next": f"held - {leaves} + arrives"}},
        throughput_formula=f"sum({leaves})",
    )
    best = solve(built_in).episode_return
    assert best > 0
    assert solve(written_out).episode_return == close(best, radio)


@pytest.mark.parametrize("loss", [0.2, 0.5])
def test_the_mean_age_under_plain_arq_is_one_over_the_share_that_gets_through(loss):
    scenario = Scenario.preset("link").replace(
        continuing=True,
        constants={"loss": loss},
        events={"ok": {"probability": "(p > 0) * (1 - loss)"}},
        variables={"age": {"max": 50, "initial": 1, "next": "where(ok, 1, age + 1)"}},
        throughput_formula="-sum(age)",
    )
    assert -solve(scenario).throughput == pytest.approx(1 / (1 - loss), abs=1e-8)


def test_on_two_like_channels_it_is_optimal_to_stay_while_idle_and_leave_when_busy():
    env = CrmacEnv(
        scenario_of(REFERENCE["two hidden channels"]),
        observations="multidiscrete",
        actions="multidiscrete",
    )

    def stay_or_leave(seen):
        last1, last2, since1, since2 = seen.T[-4:]
        channel = np.where(since1 <= since2, 1 - last1, last2)  # 0 is the first
        return np.stack([0 * channel, 0 * channel + 1, channel], axis=-1)

    score = evaluate(stay_or_leave, env)
    assert score.throughput == pytest.approx(0.544, abs=1e-6)
    assert score.regret == pytest.approx(0, abs=1e-7)


# Files and limits.


def test_a_long_run_that_depends_on_a_variables_first_value_is_refused():
    stuck = Scenario.preset("link").replace(
        variables={"kind": {"max": 1, "next": "kind"}},
        throughput_formula="sum(p * (1 + kind))",
        continuing=True,
    )
    with pytest.raises(ValueError, match=r"variables\.kind\.next it depends on the first state"):
        solve(stuck)
    assert evaluate(make_policy("full-power", stuck), stuck).throughput == pytest.approx(1)


def test_a_stored_solution_still_opens():
    scenario = Scenario.from_file(DATA / "scenario-declared.toml")
    stored = Solution.load(DATA / "solution-declared.npz")
    assert stored.episode_return == close(solve(scenario).episode_return, scenario)
    assert evaluate(stored.policy, scenario).regret == close(0, scenario)


@pytest.mark.parametrize(
    ("changes", "factor"),
    [
        (
            {"variables": {"age": {"max": 9999, "next": "age + 1"}}},
            "variables.age, with 100,000,000 values, 10,000 for each user",
        ),
        (
            {"choices": {"x": {"values": list(range(99))}, "y": {"values": list(range(100))}}},
            "choices.y × choices.x, with 98,010,000 values",
        ),
        (
            {"inputs": {x: {"distribution": {"mean": 1, "levels": 100}} for x in "xyz"}},
            r"inputs.x × inputs.y × inputs.z, with 1.0e\+12 values",
        ),
        (
            {
                "events": {f"e{i}": {"probability": "0.5"} for i in range(14)},
                "throughput_formula": f"sum({' + '.join(f'e{i}' for i in range(14))})",
            },
            "events.e0 × events.e1 × .*, with 268,435,456 values",
        ),
    ],
)
def test_a_model_that_is_too_large_is_refused_at_once_and_its_env_runs(changes, factor):
    scenario = quietly(Scenario.preset("small"), **changes)
    tracemalloc.start()
    try:
        for method in (solve, as_mdp):
            with pytest.raises(TooLargeError, match=f"states.*largest factor is {factor}"):
                method(scenario)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    env = CrmacEnv(scenario)
    env.reset(seed=0)
    assert env.step(env.action_space.nvec - 1)[0] in env.observation_space


# Random models.


class Model:
    """A random model, as the package has it and as the oracle does."""

    def __init__(self, seed):
        self.seed, self.changes = seed, random_model(seed)
        self.oracle = DeclaredOracle("small", self.changes)
        self.scenario = quietly(Scenario.preset("small"), **self.changes)
        self.env = CrmacEnv(self.scenario, **NUMBERED)
        self.optimum = self.oracle.optimal_return()
        # An arbitrary policy, which also takes actions that are not allowed.
        size = self.oracle.slots + 1, self.oracle.states.count
        self.table = np.random.default_rng(seed).integers(self.oracle.actions.count, size=size)

    def arbitrary(self, seen):
        return self.table[np.asarray(seen).T[0], self.oracle.state_of(seen)]

    def tabulate(self, policy):
        return self.oracle.tabulate(lambda seen: policy.predict(seen)[0])

    def by_slot(self, function):
        return np.array([function(self.oracle.observations(x)) for x in range(self.oracle.slots)])

    def close(self, expected):
        return close(expected, self.scenario)


def seeds(*quick):
    return [pytest.param(seed, marks=() if seed in quick else LONG) for seed in range(66)]


@pytest.fixture(scope="module", params=seeds(3, 10, 36, 37, 56, 64))
def model(request):
    """The quick ones are small, and between them have every feature."""
    return Model(request.param)


two_quick_models = pytest.mark.parametrize("model", seeds(10, 36), indirect=True)


def test_the_explicit_mdp_is_the_oracles(model):
    mdp, oracle = as_mdp(model.env), model.oracle
    assert mdp.rewards.shape == oracle.shape
    last = oracle.slots - 1
    np.testing.assert_array_equal(mdp.observations(last), oracle.observations(last))
    for name in ("initial", "throughput", "cost", "rewards"):
        np.testing.assert_allclose(
            getattr(mdp, name), getattr(oracle, name), rtol=0, atol=1e-11, err_msg=name
        )
    assert abs(mdp.transitions - oracle.transitions).max() < 1e-11


def test_a_box_observation_scales_each_entry(model):
    found = as_mdp(model.scenario).observations()
    np.testing.assert_allclose(found, model.oracle.box_observations(), rtol=0, atol=1e-6)


def test_the_optimum_is_the_oracles_and_its_policy_earns_it(model):
    solution = solve(model.env)
    assert solution.episode_return == model.close(model.optimum)
    expected = figures(model.oracle.score(model.tabulate(solution.policy)))
    assert figures(solution) == model.close(expected)
    assert figures(evaluate(make_policy("dp", model.env), model.env)) == model.close(expected)


def test_action_values_are_the_oracles_and_survive_a_file(model, tmp_path):
    discount = 0.8 if model.scenario.continuing or model.seed % 4 == 0 else 1.0
    solution, expected = solve(model.env, discount=discount), model.oracle.q_values(None, discount)
    solution.save(tmp_path / "solution.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScenarioWarning)  # the file's scenario is made anew
        loaded = Solution.load(tmp_path / "solution.npz", model.env)
    assert loaded.scenario == model.scenario
    assert figures(loaded) == figures(solution)
    earned = model.oracle.score(model.tabulate(loaded.policy))
    assert figures(solution) == model.close(figures(earned))
    for one in (solution, loaded):
        np.testing.assert_allclose(model.by_slot(one.q_values), expected, rtol=0, atol=1e-8)


@two_quick_models
def test_the_constrained_optimum_keeps_the_limit_and_meets_the_oracles_dual_bound(model):
    """A policy that keeps the limit is optimal if it earns the bound at any price."""
    oracle, slots = model.oracle, model.scenario.horizon
    least = -oracle.optimal_return(-oracle.cost) / slots
    unpriced = solve(quietly(model.scenario, price=0)).interference
    limit = max((least + unpriced) / 2, least + 1e-4)
    env = CrmacEnv(quietly(model.scenario, interference_limit=limit), **NUMBERED)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(one coin|one run|over runs)")  # a note on long runs
        best = solve_constrained(env)
    priced = oracle.optimal_return(oracle.throughput - best.price * oracle.cost) / slots
    assert best.throughput == pytest.approx(priced + best.price * limit, rel=0, abs=1e-7)
    score = evaluate(best.policy, env)
    assert score.throughput == model.close(best.throughput)
    assert score.interference <= limit + 1e-9


@two_quick_models
def test_myopic_takes_the_best_reward_of_the_slot(model):
    policy, rewards = make_policy("myopic", model.env), model.oracle.rewards
    table = model.tabulate(policy)
    assert abs((table * rewards).sum(axis=2) - rewards.max(axis=1)).max() < 1e-9
    assert figures(evaluate(policy, model.env)) == model.close(figures(model.oracle.score(table)))


@pytest.mark.parametrize(("name", "epsilon"), [("random", 0), ("myopic", 0.3)])
@two_quick_models
def test_a_randomised_policy_has_the_oracles_score(model, name, epsilon):
    table = np.full((1, *model.oracle.shape), 1 / model.oracle.actions.count)
    if epsilon:
        table = epsilon * table + (1 - epsilon) * model.tabulate(make_policy(name, model.env))
    score = evaluate(make_policy(name, model.env, epsilon=epsilon, seed=0), model.env)
    assert figures(score) == model.close(figures(model.oracle.score(table)))


def test_an_arbitrary_policy_has_the_oracles_score_and_metrics(model):
    table, formulas = model.oracle.tabulate(model.arbitrary), metric_formulas(model.changes)
    score = evaluate(model.arbitrary, model.env, metrics=formulas)
    assert figures(score) == model.close(figures(model.oracle.score(table)))
    built_in = {"participation": "a", "battery_uj": "b", "spent_uj": "spent"}
    for name, formula in (formulas | built_in).items():
        expected = model.oracle.mean(table, formula)
        assert np.squeeze(score.metrics[name]).tolist() == model.close(expected.tolist()), name


@two_quick_models
def test_an_arbitrary_policy_has_the_oracles_values(model):
    discount = 0.8 if model.scenario.continuing else 1.0
    table = model.oracle.tabulate(model.arbitrary)
    found = policy_values(model.arbitrary, model.env, discount)
    expected = model.oracle.q_values(table, discount)
    np.testing.assert_allclose(model.by_slot(found.q_values), expected, rtol=0, atol=1e-8)
    values = (table * expected).sum(axis=2)
    np.testing.assert_allclose(model.by_slot(found.values), values, rtol=0, atol=1e-8)


@two_quick_models
def test_a_diagnosis_splits_the_oracles_regret(model):
    oracle, table = model.oracle, model.oracle.tabulate(model.arbitrary)
    found = diagnose(model.arbitrary, model.env)
    regret = model.optimum - oracle.score(table).episode_return
    assert found.regret == model.close(regret)
    sums = [found.by_slot.sum(), sum(found.by_decision.values()), *found.by_battery.sum(axis=1)]
    assert sums == model.close([regret] * len(sums))


# The envs.


def vector_env(model, count, **keywords):
    return gym.make_vec(
        "crmac_gym:CRMAC-v0", count, scenario=model.scenario, **NUMBERED, **keywords
    )


def play(env, model, seed):
    """An episode of the arbitrary policy. Each array is by [slot], and then by env in a batch."""
    seen, steps = env.reset(seed=seed)[0], []
    for _ in range(model.scenario.horizon):
        before, action = np.array(seen), model.arbitrary(seen)
        seen, reward, _, _, info = env.step(action)
        step = {"before": before, "action": action, "after": seen, "reward": reward}
        step |= {name: info[name] for name in ("throughput", "cost")}
        step |= {name: getattr(env.unwrapped.last_slot, name) for name in declared_names(model)}
        steps.append({name: np.array(x) for name, x in step.items()})
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def declared_names(model):
    return [x for kind in ("choices", "inputs", "events", "variables") for x in model.changes[kind]]


def test_each_step_of_the_single_env_is_an_outcome_that_the_oracle_has(model):
    """The figures, the declared names and the next state must all come from one outcome."""
    oracle, names = model.oracle, declared_names(model)
    episodes = [play(model.env, model, seed) for seed in range(20)]
    played = {name: np.concatenate([x[name] for x in episodes]) for name in episodes[0]}
    states, following = (oracle.state_of(played[name]) for name in ("before", "after"))
    assert (oracle.initial[states[:: model.scenario.horizon]] > 0).all()

    def picked(values):
        """By [step, user]."""
        values = np.array(values, ndmin=3)
        return np.broadcast_to(values, (len(values), *oracle.shape))[:, states, played["action"]].T

    explained = np.zeros(len(states), bool)
    for x in oracle.outcomes():
        fits = picked(x.probability)[:, 0] > 0
        fits &= np.asarray(oracle.drawn[picked(x.after)[:, 0], following]).ravel() > 0
        expected = {"throughput": x.throughput, "cost": x.cost} | {k: x.names[k] for k in names}
        for name, values in expected.items():
            fits &= (abs(played[name].reshape(len(states), -1) - picked(values)) < 1e-9).all(axis=1)
        explained |= fits
    assert explained.all(), np.flatnonzero(~explained)
    rewards = played["throughput"] - model.scenario.price * played["cost"]
    np.testing.assert_allclose(played["reward"], rewards, rtol=0, atol=1e-12)


@two_quick_models
def test_an_expected_reward_is_the_mean_over_the_pu_the_detectors_and_the_events(model):
    env = CrmacEnv(model.scenario, rewards="expected", **NUMBERED)
    for seed in range(10):
        played = play(env, model, seed)
        expected = model.oracle.rewards[model.oracle.state_of(played["before"]), played["action"]]
        np.testing.assert_allclose(played["reward"], expected, rtol=0, atol=1e-9)
        np.testing.assert_array_equal(played["after"], play(model.env, model, seed)["after"])


@needs_native_vector
@pytest.mark.parametrize("rewards", ["sampled", "expected"])
def test_the_vector_env_plays_what_single_envs_do(model, rewards):
    seeds, single = list(range(10)), CrmacEnv(model.scenario, rewards=rewards, **NUMBERED)
    together = play(vector_env(model, len(seeds), rewards=rewards), model, seeds)
    for seed in seeds:
        for name, alone in play(single, model, seed).items():
            found = together[name][:, seed]
            np.testing.assert_allclose(found, alone, rtol=0, atol=1e-11, err_msg=name)


@needs_native_vector
@pytest.mark.parametrize("rewards", ["sampled", "expected"])
@two_quick_models
def test_the_vector_env_earns_the_exact_score(model, rewards):
    """A continuing env's episode is its first `horizon` slots, so those are what is compared."""
    oracle, episodes = model.oracle, 10_000
    played = play(vector_env(model, episodes, rewards=rewards), model, model.seed)
    table, mass = oracle.tabulate(model.arbitrary), oracle.initial
    exact = dict.fromkeys(("throughput", "cost"), 0)
    for slot in range(model.scenario.horizon):
        visits = mass[:, None] * table[slot % len(table)]
        exact = {name: x + (visits * getattr(oracle, name)).sum() for name, x in exact.items()}
        mass = visits.ravel() @ oracle.decided @ oracle.drawn
    exact["reward"] = exact["throughput"] - model.scenario.price * exact["cost"]
    for name, expected in exact.items():
        sums = played[name].sum(axis=0)
        assert abs(sums.mean() - expected) <= 5 * sums.std() / episodes**0.5 + 1e-9, name
