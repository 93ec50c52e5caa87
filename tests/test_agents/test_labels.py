"""Units and digits in tables and figures."""

import re
from pathlib import Path

import pytest
from matplotlib.axes import Axes

from cases import QUEUED, TINY
from crmac_agents.labels import METRIC_UNITS, significant, with_error
from crmac_agents.sweep import plan_grid, run_sweep
from crmac_agents.sweep.columns import read_metrics
from crmac_agents.sweep.grid_points import run_point
from crmac_baselines import evaluate, make_policy

OWN_UNITS = {
    "throughput_formula": "1e6 * w * log2(1 + sum(p * h)) - 1e6",
    "cost_formula": "1e-11 * w * sum(p * g) * pu / pu_activity",
    "interference_limit": 1e-13,
    "price": 4.4e17,
}


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.24306, "0.2431"),
        (1.5e-13, "1.500e-13"),
        (-2431.4, "-2431"),
        (2.5e6, "2.500e+06"),
        (0, "0"),
    ],
)
def test_significant_digits(value, text):
    assert significant(value) == text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (4.21831, 0.0213, "4.218 ± 0.021"),
        (4.21831e-9, 2.13e-11, "4.218e-09 ± 2.1e-11"),
        (0.004, 0.3, "0.004 ± 0.30"),
        (1.5, float("nan"), "1.500 ± nan"),
    ],
)
def test_an_estimate_keeps_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_every_metric_has_a_unit():
    measured = evaluate(make_policy("random", QUEUED), QUEUED, metrics=True).metrics
    assert measured.keys() == METRIC_UNITS.keys()


@pytest.mark.parametrize(
    ("varied", "throughput", "interference"),
    [
        ({"horizon": [1]}, "bit/s/Hz", "interference-to-noise ratio"),
        ({"cost_formula": ["none", "pu"]}, "bit/s/Hz", "units of cost_formula"),
        ({"throughput_formula": ["tau"]}, "units of throughput_formula", "interference-to-noise"),
    ],
)
def test_a_sweeps_axes_name_a_unit_only_if_every_point_has_it(
    varied, throughput, interference, tmp_path, monkeypatch
):
    labels = []
    monkeypatch.setattr(Axes, "set_ylabel", lambda _, text: labels.append(text.replace("\n", " ")))
    metrics = read_metrics(["throughput", "interference"], varied)
    cells = plan_grid(TINY, varied, ["full-power"], [0], {}, None)
    run_sweep(cells, tmp_path, lambda waiting: map(run_point, waiting), metrics)
    assert throughput in labels[0]
    assert interference in labels[1]


def test_tables_in_a_users_own_units_show_regret_and_digits_and_claim_no_unit(crmac):
    scenario = TINY.replace(**OWN_UNITS)
    score = evaluate(make_policy("myopic", scenario), scenario)
    settings = [word for name, x in OWN_UNITS.items() for word in ("--set", f"{name}={x}")]
    table = crmac("bench --no-train --scenario tiny.json --out report", *settings).out

    _, regret, _, _, interference, _ = re.search(r"(?m)^myopic .*", table)[0].split()
    assert float(regret) == pytest.approx(score.regret, rel=5e-3)
    assert float(interference) == pytest.approx(score.interference, rel=5e-4, abs=0)
    metrics = crmac("evaluate myopic --metrics --scenario tiny.json", *settings).out
    for text in (table, metrics, Path("report/report.html").read_text(encoding="utf-8")):
        assert "units of throughput_formula" in text
        assert "bit/s/Hz" not in text


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "evaluate myopic", "sweep --out sweep --jobs 1"])
def test_every_table_of_figures_gives_their_units(crmac, command):
    table = crmac(f"{command} --scenario tiny.json --set cost_formula=pu").out
    assert "throughput (bit/s/Hz) and interference (units of cost_formula) are per slot" in table


@pytest.mark.slow
def test_a_simulated_table_shows_its_errors(crmac):
    swept = crmac("sweep --scenario tiny.json --out sweep --jobs 1 --policy dp --episodes 50").out
    assert re.search("stderr .* episodes", swept)
    assert "A row with episodes is simulated" in swept
    ranked = crmac("bench --no-train --scenario tiny.json --episodes 50").out
    assert re.search(r"(?m)^myopic .*", ranked)[0].count("±") == 4  # return, regret and both means
