import numpy as np
import pytest
from hypothesis import given, settings
from matplotlib.figure import Figure

from cases import CHANGED, HIDDEN, QUEUED, SMALL, TINY, changed_scenarios, quietly
from crmac_agents.labels import label_of, unit_sources
from crmac_baselines import TooLargeError, solve, solve_constrained, trade_off
from crmac_baselines.api.figures.axes import interference_label, throughput_label
from crmac_baselines.solver.optima import constrained
from crmac_gym import Scenario
from crmac_gym.scenario.presets import PRESETS
from oracle import linear_program

# A radio with energy to spare for one slot, whose formulas decide the whole curve.
ONE_SLOT = TINY.replace(n_users=1, horizon=1, sensing_times_ms=[0.2], initial_battery_uj=0.8)
CASES = {
    "built-in": TINY,
    "own rules": CHANGED,
    "queues": QUEUED,
    "continuing": TINY.replace(continuing=True, n_users=1),
    "negative throughput": quietly(TINY, throughput_formula="sum(p * h) - 1"),
    "free channels": quietly(TINY, g={"values": [0, 1], "probabilities": [0.3, 0.7]}),
}


@pytest.fixture
def prices(monkeypatch):
    """The price of each solve so far."""
    solved, solve_at = [], constrained.solve_at

    def counted(problem, tables, price, *others, **options):
        solved.append(price)
        return solve_at(problem, tables, price, *others, **options)

    monkeypatch.setattr(constrained, "solve_at", counted)
    return solved


def shortfalls(curve, limits):
    """How far the lines lie below the optimum at each limit that a scenario can have."""
    limits = limits[limits >= 0]
    scenarios = (quietly(curve.scenario, interference_limit=limit) for limit in limits)
    best = [solve_constrained(scenario).throughput for scenario in scenarios]
    return best - np.interp(limits, curve.interference, curve.throughput)


def check(curve, every=1):
    costs, rounding = curve.interference, 1e-9 * np.abs(curve.throughput).max()
    assert (np.diff(costs) > 0).all()
    assert (np.diff(curve.throughput) > 0).all()
    assert (curve.price[:-1] >= curve.price[1:]).all()
    assert curve.price[-1] == 0
    between = np.append((costs[1:] + costs[:-1])[::every] / 2, abs(costs[-1]) + 1)
    found = shortfalls(curve, between)
    assert -rounding <= found.min() <= found.max() <= curve.gap + rounding
    assert (
        np.abs(shortfalls(curve, costs[np.isfinite(curve.price)][::every])).max(initial=0)
        <= rounding
    )
    return found


@pytest.mark.parametrize("name", CASES)
def test_the_lines_are_within_a_thousandth_of_the_constrained_optimum(name, prices):
    curve = trade_off(CASES[name])
    assert 3 < len(prices) <= 40
    assert check(curve, every=3).max() <= 1e-3 * np.abs(curve.throughput).max()


@pytest.mark.slow
def test_on_the_small_preset_every_line_is(prices):
    curve = trade_off(SMALL)
    assert len(prices) <= 40
    assert check(curve).max() <= 1e-3 * curve.throughput.max()


@pytest.mark.slow
@settings(max_examples=25)
@given(changed_scenarios())
def test_the_gap_holds_under_any_rules(scenario):
    check(trade_off(scenario), every=3)


def test_it_agrees_with_a_linear_program():
    scenario = TINY.replace(n_users=1)
    curve = trade_off(scenario)
    assert curve.gap <= 1e-3 * curve.throughput.max()
    assert not curve.note
    for limit in (0.001, 0.004, 0.02):
        best = linear_program(scenario.replace(interference_limit=limit))[0]
        drawn = np.interp(limit, curve.interference, curve.throughput)
        assert drawn == pytest.approx(best, abs=curve.gap + 1e-7)


def test_each_point_has_the_best_return_at_its_price():
    curve = trade_off(CHANGED)
    for cost, throughput, price in zip(
        curve.interference, curve.throughput, curve.price, strict=True
    ):
        best = solve(quietly(CHANGED, price=price)).episode_return / CHANGED.horizon
        assert throughput - price * cost == pytest.approx(best)


@pytest.mark.parametrize(
    ("throughput", "cost", "points"),
    [
        ("sum(asked_mw)", "0", [(0, 1, 0)]),
        ("0", "0", [(0, 0, 0)]),
        ("sum(asked_mw)", "-sum(asked_mw)", [(-1, 1, 0)]),
        ("2", "1 - sum(asked_mw)", [(0, 2, 0)]),
        ("sum(asked_mw)", "sum(asked_mw) - 3", [(-3, 0, 1), (-2, 1, 0)]),
        # At a price of 0 the least energy wins a tie, and here that costs more.
        ("sum(asked_mw > 0)", "sum((asked_mw > 0) * (2 - asked_mw))", [(0, 0, 1), (1, 1, 0)]),
        # Silence has the least cost, and so has a low power, which earns more.
        ("sum(asked_mw)", "sum(asked_mw > 0.5)", [(0, 0.25, 0.75), (1, 1, 0)]),
        ("sum(sqrt(asked_mw))", "sum(asked_mw)", [(0, 0, 2), (0.25, 0.5, 2 / 3), (1, 1, 0)]),
    ],
)
def test_curves_that_are_known_in_closed_form(throughput, cost, points, prices):
    curve = trade_off(quietly(ONE_SLOT, throughput_formula=throughput, cost_formula=cost))
    found = np.column_stack([curve.interference, curve.throughput, curve.price])
    np.testing.assert_allclose(found, points, atol=1e-12)
    assert curve.gap <= 1e-12
    assert len(prices) <= 10


@pytest.mark.parametrize(("gain", "charge"), [(1e9, 1e-9), (1e-9, 1e9)])
def test_neither_units_nor_the_scenarios_price_and_limit_matter(gain, charge):
    curve = trade_off(CHANGED)
    formulas = {
        "throughput_formula": f"{gain} * ({CHANGED.throughput_formula})",
        "cost_formula": f"{charge} * ({CHANGED.cost_formula})",
    }
    scaled = trade_off(quietly(CHANGED, **formulas, price=77, interference_limit=0))
    assert scaled.throughput / gain == pytest.approx(curve.throughput)
    assert scaled.interference / charge == pytest.approx(curve.interference)
    assert scaled.price * charge / gain == pytest.approx(curve.price)


def test_it_says_so_if_the_solves_run_out(prices):
    curve = trade_off(TINY, max_solves=6)
    assert len(prices) == 6
    assert curve.note.startswith("After 6 solves")
    assert f"{curve.gap / curve.throughput.max():.3%} of the largest throughput" in curve.note
    assert check(curve).max() > 1e-3 * curve.throughput.max()


def test_more_solves_prove_the_tolerance_and_stop_there(prices):
    curve = trade_off(SMALL, max_solves=200)
    assert 40 < len(prices) < 60
    assert curve.note == ""
    assert check(curve, every=10).max() <= curve.gap <= 1e-3 * curve.throughput.max()


def test_the_fewest_solves_give_the_two_ends(prices):
    ends = trade_off(TINY, max_solves=3)
    assert len(prices) == 3
    assert ends.throughput[[0, -1]] == pytest.approx(trade_off(TINY).throughput[[0, -1]])
    with pytest.raises(ValueError, match="max_solves = 2"):
        trade_off(TINY, max_solves=2)


def test_it_refuses_a_hidden_pu_and_what_is_too_large():
    with pytest.raises(ValueError, match="The trade-off curve does not cover a hidden PU"):
        trade_off(HIDDEN)
    with pytest.raises(TooLargeError, match="fewer levels or users"):
        trade_off("dense")


def test_the_plot_has_the_points_and_labels():
    curve, ax = trade_off(ONE_SLOT), Figure().subplots()
    assert curve.plot(ax, label="mine") is ax
    np.testing.assert_array_equal(ax.lines[0].get_data(), [curve.interference, curve.throughput])
    assert ax.get_xlabel() == "interference (interference-to-noise ratio)"
    assert (ax.get_ylabel(), ax.lines[0].get_label()) == ("throughput (bit/s/Hz)", "mine")


@pytest.mark.parametrize("name", PRESETS)
def test_its_labels_are_those_of_the_commands(name):
    scenario = Scenario.preset(name)
    assert throughput_label(scenario) == label_of("throughput", unit_sources(scenario))
    assert interference_label(scenario) == label_of("interference", unit_sources(scenario))
