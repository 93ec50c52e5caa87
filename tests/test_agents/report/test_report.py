import re

import numpy as np
import pytest

from cases import TINY
from crmac_agents.bench import Benchmark
from crmac_agents.bench.named_policies import load_named_policy
from crmac_agents.pretrained import shipped_results
from crmac_agents.report import frontier, plots
from crmac_agents.report.analysis import analyse
from crmac_agents.report.page import render_page
from crmac_agents.results import ENERGY
from crmac_baselines import Limits, diagnose, make_policy
from crmac_baselines.api.scorer import Scorer


def results_on(scenario):
    benchmark = Benchmark(scenario, Scorer(metrics=ENERGY))
    benchmark.add_agents([load_named_policy("myopic", benchmark.problem, Limits())], "yours")
    benchmark.add_references()
    analyse(benchmark)
    return benchmark.results


@pytest.fixture(scope="module")
def results():
    return results_on(TINY)


@pytest.mark.parametrize("tolerance", [0.5, 0.02])
def test_no_policy_is_drawn_above_the_frontier(tolerance, monkeypatch):
    monkeypatch.setattr(frontier, "_TOLERANCE", tolerance)
    found = results_on(TINY.replace(price=2.3))
    curve = np.array([(x.interference, x.throughput) for x in reversed(found.frontier)]).T
    for entry in found.entries:
        assert entry.score.throughput <= np.interp(entry.score.interference, *curve) + 1e-9


def test_it_says_what_each_policy_is_and_gives_units(results):
    page = render_page(results)
    assert "<td>dp</td><td>The exact optimum" in page
    assert "<th>throughput (bit/s/Hz)</th>" in page
    assert "<td>battery_uj</td><td>0.8</td><td>µJ</td>" in page


def test_no_column_is_empty(results):
    for table in re.findall(r"(?s)<table>.*?</table>", render_page(results)):
        rows = [re.findall("<td>(.*?)</td>", line) for line in table.splitlines() if "<td>" in line]
        assert all(any(column) for column in zip(*rows, strict=True))


def test_slots_count_from_0_as_in_a_diagnosis(results):
    found = diagnose(make_policy("myopic", TINY), TINY, top=5)
    table = render_page(results).partition("<th>slot</th>")[2].partition("</table>")[0]
    assert re.findall(r"<tr><td>(\d+)", table) == [str(x.slot) for x in found.costliest]
    mine = next(entry for entry in results.entries if entry.splits)
    bars = plots.regret_splits(results, mine).axes[0].patches
    assert [bar.get_center()[0] for bar in bars] == pytest.approx(range(TINY.horizon))


def test_each_learner_has_a_panel_in_the_colour_of_its_multipliers():
    shipped = shipped_results()
    panels = {axes.get_title().split()[0]: axes for axes in plots.learning_curves(shipped).axes}
    assert panels.keys() == {entry.name for entry in shipped.entries}
    multiplier = plots.multipliers(shipped).axes[0].lines[0]
    assert panels["ppo-lagrangian"].lines[0].get_color() == multiplier.get_color()
