"""A sweep's figure, as a paper would print it."""

import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from cases import TINY
from crmac_agents.labels import field_label
from crmac_agents.sweep import plan_grid, run_sweep, summary
from crmac_agents.sweep.columns import RETURN, read_metrics
from crmac_agents.sweep.grid_points import run_point
from crmac_agents.sweep.plot import sweep_figure

FORMULAS = [
    "w * sum([2, 1] * log2(1 + p * h / (1 + sum(p * h) - p * h)))",
    "(w * log2(1 + sum(p * h)) >= 0.4) * (1 - pu)",
    "none",
    "$x^$",
]


def row(policy="dp", seed=0, **more):
    exact = {"episode_return": 2.0, "stderr": 0.0, "regret_stderr": None, "episodes": None}
    return {"policy": policy, "seed": seed, "collision": 0.1, "throughput": 0.2} | exact | more


def test_it_draws_only_what_is_asked_for_with_words_and_units():
    rows = [row(x, battery_uj=size) for x in ("dp", "myopic", "ppo") for size in (1, 2)]
    figure = sweep_figure(["battery_uj"], rows, read_metrics(["collision"], []), ())
    (axes,) = figure.axes
    assert axes.get_xlabel() == "battery capacity (µJ)"
    assert axes.get_ylabel() == "collision (probability)"
    for feature in ("get_marker", "get_linestyle"):
        assert len({getattr(line, feature)() for line in axes.lines}) == 3


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("harvest_uj.mean", "mean harvest (µJ per slot)"),
        ("h.correlation", "correlation of the gain to the base station"),
        ("interference_limit", "interference limit (interference-to-noise ratio)"),
        ("battery_formula", "battery formula"),
    ],
)
def test_a_varied_key_in_words(key, label):
    assert field_label(key, ()) == label


@pytest.mark.parametrize(
    "varied", [["throughput_formula"], ["horizon", "throughput_formula"], ["horizon"], []]
)
def test_all_text_is_legible_and_on_the_page_and_no_tick_covers_another(varied):
    rows = [
        row(policy, throughput_formula=formula, horizon=horizon)
        for policy in ("dp", "paper-heuristic", "fixed-fraction", "ppo-lagrangian")
        for formula in FORMULAS
        for horizon in (5, 10)
    ]
    figure = sweep_figure(varied, rows, [RETURN, *read_metrics(["throughput"], [])], ())
    FigureCanvasAgg(figure).draw()
    assert figure.get_figwidth() == 3.5
    assert all(x.get_fontsize() >= 8 for x in figure.findobj(Text) if x.get_text())
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0, 3.5 - drawn.x1, figure.get_figheight() - drawn.y1) >= 0
    assert all(axes.get_window_extent().height > 1.3 * figure.dpi for axes in figure.axes)
    ticks = [tick.get_window_extent() for tick in figure.axes[-1].get_xticklabels()]
    assert not any(one.overlaps(other) for one, other in combinations(ticks, 2))


@pytest.mark.parametrize(
    ("rows", "metric", "ends", "title"),
    [
        ([row(episodes=9, stderr=0.25)], "episode_return", [1.75, 2.25], "standard error"),
        (
            [row(episodes=9, stderr=0.5, regret_stderr=0.2, regret=2.0, share_of_optimum=0.5)],
            "share_of_optimum",
            [0.45, 0.55],
            "standard error",
        ),
        ([row(episodes=9, throughput_stderr=0.05)], "throughput", [0.15, 0.25], "standard error"),
        (
            [row(episodes=9, interference=0.4, interference_stderr=0.1, cost_over_limit=2.0)],
            "cost_over_limit",
            [1.5, 2.5],
            "standard error",
        ),
        ([row(seed=x, episode_return=x**2) for x in (1, 2, 3)], "episode_return", [1, 9], "range"),
        (
            [row(seed=x, episodes=9, stderr=0.25) for x in (1, 2, 3)],
            "episode_return",
            [1.75, 2.25],
            "one standard error where the seeds agree",
        ),
    ],
)
def test_a_bar_is_the_error_or_the_range_over_seeds(rows, metric, ends, title):
    rows = [one | {"horizon": 5} for one in rows]
    figure = sweep_figure(["horizon"], rows, read_metrics([metric], []), ())
    (bar,) = figure.axes[0].collections[0].get_segments()
    assert np.allclose(bar[:, 1], ends)
    assert title in figure.legends[0].get_title().get_text()


def test_the_pdf_is_one_column_wide(crmac):
    line = "sweep --scenario tiny.json --vary horizon=1,2 --metric regret --out s --jobs 1"
    assert not crmac(line).status
    assert re.search(rb"/MediaBox \[ 0 0 252 ", Path("s/sweep.pdf").read_bytes())


@pytest.fixture
def drawn(monkeypatch):
    """The panels of each figure that a sweep writes."""
    panels = []
    monkeypatch.setattr(summary, "write_png", lambda _, figure: panels.extend(figure.axes))
    return panels


@pytest.mark.parametrize(
    "varied",
    [
        {"arrivals.probabilities": [[0.7, 0.3], [0.9, 0.1]]},
        {"arrivals": [{"values": [0, 1], "probabilities": [1 - x, x]} for x in (0.3, 0.1)]},
    ],
)
def test_distributions_stand_at_their_means(varied, drawn, tmp_path):
    arrivals = {"values": [0, 1], "probabilities": [0.5, 0.5]}
    scenario = TINY.replace(queue_size=1, arrivals=arrivals, service_formula="p > 0")
    points = plan_grid(scenario, varied, ["full-power"], [0], {}, None)
    rows = run_sweep(points, tmp_path, lambda waiting: map(run_point, waiting))
    (axes,) = drawn
    assert axes.get_xlabel() == "mean arrivals (packets per slot)"
    expected = [[0.1, rows[1]["episode_return"]], [0.3, rows[0]["episode_return"]]]
    assert np.allclose(axes.lines[0].get_xydata(), expected)


@pytest.mark.parametrize(("prices", "scale"), [([0.1, 1, 10], "log"), ([0, 1, 100], "linear")])
def test_a_wide_range_is_logarithmic(prices, scale):
    (axes,) = sweep_figure(["price"], [row(price=x) for x in prices], [RETURN], ()).axes
    assert axes.get_xscale() == scale


def test_dashes_tell_the_policy_and_markers_the_second_field():
    rows = [row(x, horizon=2, price=price) for price in (1, 2) for x in ("dp", "myopic")]
    (axes,) = sweep_figure(["horizon", "price"], rows, [RETURN], ()).axes
    styles = [line.get_marker() + line.get_linestyle() for line in axes.lines]
    assert styles == ["o-", "o--", "s-", "s--"]


@pytest.mark.slow
def test_it_says_what_the_figure_leaves_out_and_prints_no_rounding_error(crmac):
    line = "sweep --scenario tiny.json --set throughput_formula=-1-tau --out s --jobs 1"
    finished = crmac(line, "--metric", "share_of_optimum", "--policy", "dp,full-power")
    assert "share_of_optimum is undefined in 1 run(s)" in finished.err
    assert "e-1" not in finished.out


def test_a_list_of_values_has_no_mean_to_set(crmac):
    assert "arrivals.probabilities" in crmac("solve --scenario queue --set arrivals.mean=1").status


def test_hundreds_of_lines_and_values_still_fit_a_page():
    rows = [row(cost_formula=f"{x} * pu", price=1 + x * 1e-9) for x in range(200)]
    figure = sweep_figure(["cost_formula", "price"], rows, [RETURN], ())
    assert len(figure.axes[0].lines) == 200
    assert figure.get_figheight() < 3
