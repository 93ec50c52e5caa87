"""`policy_table` and `plot_policy`, against what plain loops over an env show."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

from cases import ENDLESS, HIDDEN, QUEUED, SMALL, TINY, UNEQUAL, quietly
from crmac_baselines import (
    Limits,
    NotExactError,
    TooLargeError,
    evaluate,
    make_policy,
    plot_policy,
    policy_table,
    solve,
    solve_constrained,
)
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.team_v0 import parallel_env
from helpers import scrambled_policy

DECLARED = quietly(
    TINY,
    g={"mean": 1.0, "levels": 1},
    choices={"mode": {"values": [1, 3]}, "beam": {"values": [0, 2], "shared": True}},
    inputs={
        "size": {"distribution": {"values": [1, 4], "probabilities": [0.3, 0.7]}, "shared": True}
    },
    variables={"heat": {"max": 1, "next": "p > 0"}},
    allowed_formula="(heat == 0) + (mode == 1)",
    throughput_formula="sum(mode * p * h) * size + beam * sum(heat)",
)
ONE_USER = TINY.replace(n_users=1, interference_limit=0.002)


def seen_in(slot, scenario):
    """A slot of an env, under the table's names. Its power is known only if θ = 0."""
    each = {"g": slot.g, "h": slot.h, "battery_uj": slot.b, "active": slot.a}
    each |= {"queue": slot.q} if scenario.queue_size else {}
    each |= {} if slot.busy else {"power_mw": slot.p}
    seen = {"tau_ms": slot.tau, **({"sensing_time_ms": slot.tau} if slot.a.any() else {})}
    for name in ("asked_mw", *scenario.choices, *scenario.inputs, *scenario.variables):
        value = slot.by_name()[name]
        (each if np.ndim(value) else seen)[name] = value
    return seen | {f"{name}_{1 + i}": x for name in each for i, x in enumerate(each[name])}


def rollouts(policy, scenario, slot, episodes):
    env, seen = CrmacEnv(scenario), []
    for episode in range(episodes):
        observation, state = env.reset(seed=None if episode else 1)[0], None
        for _ in range(slot + 1):
            action, state = policy.predict(observation, state)
            observation = env.step(action)[0]
        seen.append(seen_in(env.last_slot, scenario))
    return seen


def assert_frequency(count, total, probability):
    assert abs(count - total * probability) <= 4.5 * np.sqrt(total * probability) + 2 * bool(
        probability
    )


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("dp", UNEQUAL),
        ("full-power", TINY),
        ("dp", QUEUED),
        ("dp", DECLARED),
        ("full-power", HIDDEN),
        ("dp", HIDDEN),
    ],
)
def test_each_played_slot_is_a_row_and_comes_as_often_as_it_says(name, scenario):
    policy = make_policy(name, scenario)
    table, seen = policy_table(policy, scenario, slot=2), rollouts(policy, scenario, 2, 400)
    assert table["probability"].sum() == pytest.approx(1)
    assert not table["randomised"].any()
    reached = {key: column[table["probability"] > 0] for key, column in table.items()}
    for slot in seen:
        same = [np.isclose(reached[key], value) for key, value in slot.items()]
        assert np.all(same, axis=0).any(), slot
    for key in set.intersection(*map(set, seen)):
        for value in np.unique(table[key]):
            count = np.isclose([slot[key] for slot in seen], value).sum()
            assert_frequency(count, len(seen), table["probability"][table[key] == value].sum())


@pytest.mark.parametrize("scenario", [TINY, DECLARED])
def test_a_random_policy_has_the_means_of_what_the_env_plays(scenario):
    policy = make_policy("random", scenario, seed=2)
    table, seen = policy_table(policy, scenario, slot=1), rollouts(policy, scenario, 1, 600)
    assert table["randomised"].all()
    for key in set.intersection(*map(set, seen)):
        played = np.array([slot[key] for slot in seen], dtype=float)
        error = 4 * played.std() / len(played) ** 0.5 + 1e-12
        assert table["probability"] @ table[key] == pytest.approx(played.mean(), abs=error), key


def cost_of(table):
    """The mean of `cost_formula` below, which is linear in the action's columns."""
    return table["probability"] @ (table["asked_mw_1"] * table["g_1"] + table["active_2"])


@pytest.mark.parametrize(
    "scenario", [TINY, TINY.replace(continuing=True)], ids=["episodes", "continuing"]
)
def test_the_constrained_optimums_rows_add_up_to_the_limit(scenario):
    cost = "sum([1, 0] * asked_mw * g + [0, 1] * a)"
    scenario = scenario.replace(cost_formula=cost, interference_limit=0.05)
    policy = solve_constrained(scenario).policy
    slots = range(1 if scenario.continuing else scenario.horizon)
    tables = [policy_table(policy, scenario, slot) for slot in slots]
    assert np.mean([cost_of(table) for table in tables]) == pytest.approx(0.05, rel=1e-7)
    assert 0 < np.mean([table["randomised"] for table in tables]) < 0.5
    assert ("slot" in tables[0]) != scenario.continuing


def test_a_state_that_the_long_run_leaves_for_good_has_a_probability_of_exactly_0():
    scenario = quietly(ONE_USER, continuing=True, harvest_uj={"mean": 0.2, "levels": 1})
    table = policy_table(make_policy("full-power", scenario), scenario)
    assert set(table["battery_uj_1"][table["probability"] > 0]) == {0.2}


def test_a_mixture_is_weighed_by_which_of_its_parts_gets_to_a_state():
    mixture = solve_constrained(ONE_USER).policy
    mixture.first, mixture.weight = make_policy("full-power", ONE_USER), 0.25
    mixed, first, second = (
        policy_table(x, ONE_USER, slot=2) for x in (mixture, mixture.first, mixture.second)
    )
    masses = 0.25 * first["probability"], 0.75 * second["probability"]
    assert mixed["probability"] == pytest.approx(sum(masses))
    sent = masses[0] * first["power_mw_1"] + masses[1] * second["power_mw_1"]
    assert mixed["probability"] * mixed["power_mw_1"] == pytest.approx(sent)
    unreached = mixed["probability"] == 0
    assert unreached.any()
    asked = 0.25 * first["asked_mw_1"] + 0.75 * second["asked_mw_1"]
    assert mixed["asked_mw_1"][unreached] == pytest.approx(asked[unreached])


def test_the_belief_of_a_hidden_pus_controller_has_the_pus_activity_as_its_mean():
    table = policy_table(solve(HIDDEN).policy, HIDDEN, slot=2)
    assert table["probability"] @ table["belief"] == pytest.approx(HIDDEN.pu_activity, abs=0.02)
    assert "last_decision" in policy_table(make_policy("myopic", HIDDEN), HIDDEN)


def test_a_short_battery_clips_the_power_and_an_empty_one_cannot_sense():
    table = policy_table(make_policy("full-power", ONE_USER), ONE_USER)
    rows = slice(5)
    assert table["battery_uj_1"][rows].tolist() == [0, 0.2, 0.4, 0.6, 0.8]
    assert table["asked_mw_1"][rows].tolist() == [1] * 5
    assert table["active_1"][rows].tolist() == [0, 1, 1, 1, 1]
    assert table["power_mw_1"][rows] == pytest.approx(np.array([0, 0, 0.2, 0.4, 0.6]) / 1.8)
    np.testing.assert_array_equal(table["sensing_time_ms"][rows], [np.nan] + [0.2] * 4)
    assert table["tau_ms"][rows].tolist() == [0.2] * 5


def test_the_rows_are_those_of_the_lookup_table():
    solution = solve(QUEUED)
    table, numbers = policy_table(solution.policy, QUEUED, slot=1), solution.lookup_table()[1]
    asked = np.append(0, QUEUED.powers_mw)[numbers[..., 2]]
    np.testing.assert_array_equal(table["asked_mw_2"].reshape(asked.shape), asked)


def test_a_function_is_asked_through_the_envs_wrappers():
    function = scrambled_policy(TINY, seed=0)
    env = CrmacEnv(TINY, actions="discrete")
    sizes = CrmacEnv(TINY).action_space.nvec

    class Reversed(gym.ActionWrapper):
        def action(self, action):
            return sizes.prod() - 1 - action

    def reversed_function(observations):
        return sizes.prod() - 1 - np.ravel_multi_index(function(observations).T, sizes)

    wrapped = policy_table(reversed_function, Reversed(env), slot=2)
    np.testing.assert_equal(wrapped, policy_table(function, TINY, slot=2))


def test_a_teams_rows_add_up_to_its_metrics():
    env = parallel_env(TINY)
    team = make_policy("best-response", env, epsilon=0.2)
    tables = [policy_table(team, env, slot) for slot in range(TINY.horizon)]
    active = np.mean([x["probability"] @ x["active_2"] for x in tables])
    assert active == pytest.approx(evaluate(team, env, metrics=True).metrics["participation"][1])


@pytest.mark.slow
@pytest.mark.parametrize("deterministic", [True, False])
def test_an_sb3_models_rows_add_up_to_its_metrics(deterministic):
    env = CrmacEnv(TINY)
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", env, seed=0, device="cpu")
    tables = [policy_table(model, env, x, deterministic=deterministic) for x in range(TINY.horizon)]
    score = evaluate(model, env, metrics=True, deterministic=deterministic)
    active = np.mean([x["probability"] @ x["active_1"] for x in tables])
    assert active == pytest.approx(score.metrics["participation"][0], rel=1e-5)
    assert tables[0]["randomised"].any() != deterministic


def test_a_declared_name_never_takes_another_columns_place():
    names = "probability", "power_mw_1", "slot", "age"
    variables = {name: {"max": 1, "next": "1", "shared": True} for name in names}
    scenario = quietly(ONE_USER, variables=variables)
    table = policy_table(make_policy("full-power", scenario), scenario, slot=1)
    for name in ("variables.probability", "variables.power_mw_1", "variables.slot", "age"):
        assert table["probability"] @ table[name] == pytest.approx(1)


@pytest.mark.parametrize("function", [policy_table, plot_policy])
def test_what_has_no_table_raises_an_error(function):
    policy = make_policy("full-power", TINY)
    with pytest.raises(ValueError, match="slot = 3: it must be from 0 to 2"):
        function(policy, TINY, slot=3)
    with pytest.raises(ValueError, match="slot = 1: a continuing task"):
        function(make_policy("full-power", ENDLESS), ENDLESS, slot=1)
    with pytest.raises(NotExactError, match=r"No exact score exists.*[^.]\.$") as caught:
        function(make_policy("noncausal", TINY), TINY)
    assert "episodes=" not in str(caught.value)
    with pytest.raises(TooLargeError):
        function(policy, TINY, limits=Limits(work=100))


@pytest.mark.parametrize("name", ["full-power", pytest.param("random", marks=pytest.mark.slow)])
def test_the_table_stays_within_the_limit_on_memory(name):
    policy_table(make_policy(name, TINY), TINY)  # which loads the kernels
    scenario = Scenario()
    policy = make_policy(name, scenario)
    with pytest.raises(TooLargeError, match="The policy's table"):
        policy_table(policy, scenario, limits=Limits(memory_gb=0.03))
    tracemalloc.start()
    policy_table(policy, scenario, limits=Limits(memory_gb=0.05))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 30e6 < peak < 50e6 + 20e6


def plotted(policy, scenario, **options):
    """The cells with NaN for grey, the colour bar's label, and the axes."""
    ax = plot_policy(policy, scenario, ax=Figure().subplots(), **options)
    mesh = ax.collections[0]
    return mesh.get_array().filled(np.nan), mesh.colorbar.ax.get_ylabel(), ax


def averaged(table, x, y, show, kept):
    weights = table["probability"] * kept * ~np.isnan(table[show])
    cells = np.full([len(np.unique(table[name])) for name in (y, x)], np.nan)
    for row, column in np.ndindex(cells.shape):
        here = (table[y] == np.unique(table[y])[row]) & (table[x] == np.unique(table[x])[column])
        if (here := here & (weights > 0)).any():
            cells[row, column] = np.average(table[show][here], weights=weights[here])
    return cells


@pytest.mark.parametrize(
    ("x", "y", "show", "fixed"),
    [
        ("battery_uj_1", "h_1", "power_mw_1", {}),
        ("slot", "heat_2", "mode_2", {"size": 4}),
        ("h_2", "battery_uj_2", "sensing_time_ms", {"slot": 2, "heat_1": 0}),
    ],
)
def test_a_plot_averages_the_table_by_probability(x, y, show, fixed):
    policy = solve(DECLARED).policy
    tables = [policy_table(policy, DECLARED, slot) for slot in range(DECLARED.horizon)]
    table = {name: np.concatenate([one[name] for one in tables]) for name in tables[0]}
    kept = np.all([table[name] == value for name, value in fixed.items()], axis=0)
    cells, label, ax = plotted(policy, DECLARED, x=x, y=y, show=show, **fixed)
    np.testing.assert_allclose(cells, averaged(table, x, y, show, kept), atol=1e-12)
    assert label.startswith("mean ")
    assert "averaged over" in ax.get_title()
    assert all(f"{name}={value}" in ax.get_title() for name, value in fixed.items())


def test_with_all_else_fixed_a_plot_shows_unreached_states_too():
    policy, low = solve(ONE_USER).policy, ONE_USER.per_user("g")[0].values[0]
    cells, label, ax = plotted(policy, ONE_USER, slot=0, g_1=float(f"{low:.4g}"))
    table = policy_table(policy, ONE_USER)
    np.testing.assert_allclose(cells.ravel(), table["power_mw_1"][table["g_1"] == low])
    assert label == "transmit power of user 1 (mW)"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("battery of user 1 (µJ)", "gain h of user 1")
    assert ax.get_xlim() == pytest.approx((-0.1, 0.9))
    cells, label, ax = plotted(make_policy("random", ONE_USER), ONE_USER, slot=0, g_1=low)
    assert label.startswith("mean ")
    assert "random" in ax.get_title()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "battery_1"}, "Did you mean 'battery_uj_1'.*slot, g_1, g_2, h_1"),
        ({"y": "power_mw_1"}, "for y.*Choose from: slot, g_1"),
        ({"show": "power_1"}, "Did you mean 'power_mw_1'.*sensing_time_ms"),
        ({"h_3": 1}, "'h_3'.*h_1, h_2"),
        ({"x": "h_1"}, "x and y are both 'h_1'"),
        ({"h_1": SMALL.per_user("h")[0].values[0]}, "h_1 is both an axis and fixed"),
        ({"x": "slot", "slot": 1}, "slot is both an axis and fixed"),
        ({"battery_uj_2": 0.25}, "0, 0.2, 0.4, 0.6, 0.8; the nearest is 0.2"),
        ({"battery_uj_2": "full"}, "battery_uj_2 = 'full'"),
        ({"battery_uj_2": 0, "slot": 0}, "never reaches a state with slot=0, battery_uj_2=0"),
    ],
)
def test_a_mistake_in_a_plots_options_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plot_policy(make_policy("full-power", TINY), TINY, **options)


def test_a_fine_grid_gets_round_ticks():
    scenario = quietly(TINY, n_users=1, quantum_uj=0.01, battery_uj=1.37)
    ax = plot_policy(make_policy("full-power", scenario), scenario, ax=Figure().subplots())
    assert np.allclose(ax.get_xticks(), ax.get_xticks().round(1))
