import csv
import json
from pathlib import Path

import pytest

from cases import TINY
from crmac_agents.report import plots
from crmac_agents.results import load_results
from crmac_agents.sweep import grid_points, plan_grid
from crmac_baselines import evaluate, make_policy

SWEEP = "sweep --scenario tiny.json --vary battery_uj=0.8,1.2 --policy myopic --jobs 1 --out s"


def metrics_of(name, scenario, own=True):
    return evaluate(make_policy(name, scenario), scenario, metrics=own).metrics


def test_evaluate_prints_them_with_units_and_as_json(crmac):
    line, expected = "evaluate myopic --scenario tiny.json", metrics_of("myopic", TINY)
    found = crmac(f"{line} --metrics --json").json["metrics"]
    assert found == {name: pytest.approx(value) for name, value in expected.items()}
    out = crmac(f"{line} --metrics --episodes 50").out
    assert all(word in out for word in (*expected, "bit/s/Hz", "µJ per slot", "±"))
    assert "metrics" not in crmac(f"{line} --json").json
    assert (
        crmac(f"{line} --set pu_activity=0 --metrics --json").json["metrics"]["collision"] is None
    )


def test_the_report_has_every_policys(crmac):
    assert not crmac("bench --scenario tiny.json --no-train --out report").status
    results, page = (
        load_results("report/results.json"),
        Path("report/report.html").read_text("utf-8"),
    )
    for entry in results.entries:
        assert entry.score.metrics["collision"] == pytest.approx(
            metrics_of(entry.name, TINY)["collision"]
        )
        assert entry.score.metric_text("collision", 3) in page
    bars = plots.energy(results, results.entries[:1]).axes[0].patches
    best = metrics_of("dp", TINY)
    assert sum(bar.get_width() for bar in bars) == pytest.approx(
        (best["spent_uj"] + best["overflow_uj"]).mean()
    )


@pytest.mark.slow
def test_a_sweep_adds_columns_and_reruns_only_cells_that_lack_a_metric(crmac):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in Path("s/cells").iterdir()}

    plain, first = crmac(f"{SWEEP} --json").json, stamps()
    assert crmac(f"{SWEEP} --metric throughput --json").json == plain
    assert stamps() == first
    asked = "--metric collision --metric battery_uj --metric x=sum(p)>=0.2"
    assert not crmac(f"{SWEEP} {asked}").status
    rows = list(csv.DictReader(Path("s/sweep.csv").read_text().splitlines()))
    expected = metrics_of("myopic", TINY.replace(battery_uj=1.2), {"x": "sum(p)>=0.2"})
    columns = "battery_uj", "collision", "x", "mean_battery_uj_user_1"
    assert [float(rows[1][name]) for name in columns] == pytest.approx(
        [1.2, expected["collision"], expected["x"], expected["battery_uj"][1]]
    )
    assert Path("s/sweep.pdf").read_bytes().startswith(b"%PDF")
    assert crmac(f"{SWEEP} --metric x=pu --json").json[0]["x"] == pytest.approx(0.5)
    second = stamps()
    assert crmac(f"{SWEEP} {asked} --json").json[1]["x"] == pytest.approx(expected["x"])
    assert crmac(f"{SWEEP} --json").json[0].keys() == plain[0].keys()
    assert stamps() == second
    assert second.keys() == first.keys()


@pytest.mark.slow
def test_an_undefined_formula_loses_no_score_and_no_training(crmac, monkeypatch):
    bad = "--metric snr_db=10*log10(sum(p*h))"
    before = crmac(f"{SWEEP} --json").json
    failed = crmac(f"{SWEEP} {bad} --json")
    assert "gives -inf" in failed.err
    assert [row["regret"] for row in json.loads(failed.out)] == [row["regret"] for row in before]
    (cell,) = plan_grid(TINY, {}, ["ppo"], [0], {}, None)
    monkeypatch.delattr(grid_points, "train")
    assert (
        "gives -inf"
        in grid_points.run_point(cell.model_copy(update={"metrics": {"x": "log(p)"}}))[1].error
    )


@pytest.mark.parametrize(
    ("metric", "cause"),
    [
        ("colision", "Did you mean 'collision'"),
        ("sum(p)>=1", "name=formula"),
        ("seed=pu", "not taken"),
        ("rate_user_0=pu", "not taken"),
        ("x=pp", "Did you mean 'p'"),
        ("x=pu --metric x=w", "twice"),
    ],
)
def test_a_bad_metric_stops_a_sweep_before_it_starts(crmac, metric, cause):
    assert cause in crmac(f"{SWEEP} --metric {metric}").status
    assert not Path("s").exists()
