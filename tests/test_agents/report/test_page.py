"""The report points out its answers, and is whole for every kind of model."""

import html
import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from cases import TINY
from crmac_agents.bench import Benchmark
from crmac_agents.bench.leaderboard import costliest_states, leaderboard, seed_ranges, title_of
from crmac_agents.bench.named_policies import load_named_policy
from crmac_agents.pretrained import shipped_results
from crmac_agents.report import plots
from crmac_agents.report.analysis import _map_states, _played_episode, analyse
from crmac_agents.report.opening import opening
from crmac_agents.report.page import render_page
from crmac_agents.results import ENERGY, Entry, RegretSplits, Results
from crmac_agents.stored_score import Score
from crmac_baselines import Bound, Limits, diagnose, evaluate, make_policy
from crmac_baselines.api.scorer import Scorer

MODELS = {
    "queue": TINY.replace(
        queue_size=1,
        arrivals={"values": [0, 1], "probabilities": [0.5, 0.5]},
        service_formula="(p * h > 0.2) * (1 - pu)",
    ),
    "hidden": TINY.replace(pu_correlation=0.8),
    "declared": TINY.replace(
        events={"ok": {"probability": "0.75 * (p > 0)"}},
        variables={"age": {"max": 2, "next": "where(ok, 1, age + 1)"}},
        throughput_formula="-sum(age)",
    ),
}


def entry(name, kind, earned, interference, best=10.0):
    known = {"regret": None, "share_of_optimum": None}
    if best is not None:
        known = {"regret": best - earned, "share_of_optimum": earned / best}
    figures = {"episode_return": earned, "throughput": 1, "interference": interference}
    return Entry(name=name, kind=kind, score=Score(stderr=0, episodes=None, **figures, **known))


def board(*entries, **fields):
    scenario = TINY.replace(interference_limit=0.5).to_dict()
    return Results(scenario=scenario, entries=list(entries), **{"optimal_return": 10.0} | fields)


DP, MYOPIC = entry("dp", "reference", 10, 0.75), entry("myopic", "reference", 7, 0.5)


def test_it_opens_with_the_users_best_policy():
    mine, other = entry("a.zip", "yours", 6, 0.5004), entry("ppo", "trained", 5, 0.1)
    assert opening(board(DP, MYOPIC, other)) == (
        "Your policy, ppo (trained), ranks 3 of 3, with a regret of 5.00: it has a return of "
        "5.0000, and the optimum has 10.000. It keeps the interference limit."
    )
    text = opening(board(DP, MYOPIC, mine, other))
    assert text.startswith("The best of your 2 policies, a.zip, ranks 3 of 4, with a regret of 4.0")
    assert text.endswith("It exceeds the interference limit by 0.08%.")


def test_with_no_policy_of_the_users_it_opens_with_the_best_that_is_no_optimum():
    assert re.match("No policy of yours.*, myopic, .*regret of 3.00", opening(board(DP, MYOPIC)))
    assert not opening(board(DP))


def test_a_policy_that_ties_with_the_optimum_shares_its_rank():
    mine = entry("mine", "yours", 10 - 1e-14, 0.1)
    assert "ranks joint 1 of 3" in opening(board(DP, mine, MYOPIC))


def test_with_no_optimum_it_gives_the_gap_to_the_bound_or_no_regret():
    mine = entry("mine", "yours", 6, 0.1, best=None)
    bound = Bound(episode_return=8, stderr=0.1, throughput=1, episodes=10, method="exact")
    assert "8.00 ± 0.10, which is 2.00 ± 0.10." in opening(
        board(mine, optimal_return=None, bound=bound)
    )
    assert "regret is not known" in opening(board(mine, optimal_return=None))


def test_in_the_constrained_problem_it_gives_that_problems_regret():
    scenario = TINY.replace(price=0, interference_limit=0.001)
    benchmark = Benchmark(scenario, Scorer())
    benchmark.add_agents([load_named_policy("myopic", benchmark.problem, Limits())], "yours")
    benchmark.add_references()
    score, text = evaluate(make_policy("myopic", scenario), scenario), opening(benchmark.results)
    assert f"regret of {score.constrained_regret:#.3g} per slot" in text
    assert f"{score.constrained_share:.2%} of the best throughput" in text
    assert f"limit by {score.cost_over_limit - 1:.0%}" in text


def test_rows_are_marked_in_words_and_numbers_stay_whole():
    others = entry("a.zip", "yours", 6, 0.6), entry("ppo", "shipped", 5, 0.5 + 1e-15)
    others[0].score.throughput = 1e-6
    page = render_page(board(DP, MYOPIC, *others))
    cells = re.findall("<tr><td>(.*?)</td>", page.partition("</table>")[0])
    assert [re.findall("(?:^|>)([^<> ][^<>]*)", cell) for cell in cells] == [
        ["dp", "over limit"],
        ["myopic"],
        ["a.zip", "yours", "learned", "over limit"],
        ["ppo (shipped)", "learned"],
    ]
    assert '<td><span class="number">1.000e-06</span></td>' in page
    assert '"shipped" is an agent that comes with the package' in html.unescape(page)


def test_a_row_of_several_seeds_has_their_range():
    shipped = shipped_results().model_copy(update={"optimal_return": 3.9813})
    lagrangian = next(x for x in shipped.entries if x.name == "ppo-lagrangian")
    shares, costs = np.transpose(
        [(run.score.share_of_optimum, run.score.interference / 0.01) for run in lagrangian.seeds]
    )
    header, rows = seed_ranges(shipped)
    assert header[1:] == ["of optimum", "of limit", "keep the limit"]
    kept = f"{sum(costs <= 1)} of"
    assert [
        "ppo-lagrangian (shipped)",
        f"{min(shares):.2%} to {max(shares):.2%}",
        f"{min(costs):.2f}× to {max(costs):.2f}×",
        f"{kept} 5",
    ] in rows
    lagrangian.kind = "trained"
    assert re.search(f"median run of 5 seeds.*kept by {kept} the 5", opening(shipped))


def test_the_interval_of_the_median_is_given_only_where_it_is_not_the_range():
    shipped = shipped_results()
    for one, count in zip(shipped.entries, (5, 10), strict=False):
        one.seeds, one.return_interval = (one.seeds * 2)[:count], (count, 11)
    with mock.patch("crmac_agents.report.page.as_png", return_value=b""):
        page = render_page(shipped.model_copy(update={"entries": shipped.entries[:2]}))
    assert re.findall(r"median return is\s(.*)\.</li>", page) == ["10.000 to 11.000"]


def test_no_exact_score_among_the_curves_is_above_the_optimum():
    shipped = shipped_results()
    best = shipped.entries[0].score.episode_return + shipped.entries[0].score.regret
    for axes, learner in zip(plots.learning_curves(shipped).axes, shipped.entries, strict=True):
        (drawn,) = (x.get_ydata() for x in axes.lines if x.get_label() == "exact final score")
        assert list(drawn) == [run.score.episode_return for run in learner.seeds]
        assert max(drawn) < best


def test_a_map_holds_a_variable_at_a_value_that_it_takes_again():
    """An age starts at 0, and is never 0 again."""
    scenario = MODELS["declared"].replace(horizon=8)
    states, caption = _map_states(scenario, _played_episode("myopic", scenario, Limits()))
    assert states.part("age").min() > 0
    assert "The value of age is 2, 2." in caption


def test_a_loss_that_is_only_rounding_is_not_among_the_costliest_states():
    splits = RegretSplits.of(diagnose(make_policy("myopic", TINY), TINY, top=2))
    splits.costliest[1] = replace(splits.costliest[1], regret=1e-17)
    assert len(costliest_states(splits, TINY)[1]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "own_sections", "figures", "words"),
    [
        (
            "queue",
            ["One episode"],
            5,
            ["<th>mean queue</th>", "<th>queue (packets)</th>", "can even exceed the horizon"],
        ),
        (
            "hidden",
            [],
            3,
            ["the belief controller has", "<th>of controller</th>", "near the optimum"],
        ),
        ("declared", ["One episode"], 5, ["<th>age</th>", "Any black line is shared"]),
    ],
)
def test_the_report_is_whole(model, own_sections, figures, words):
    scenario = MODELS[model]
    benchmark = Benchmark(scenario, Scorer(metrics=ENERGY))
    benchmark.add_agents([load_named_policy("full-power", benchmark.problem, Limits())], "yours")
    benchmark.add_references()
    analyse(benchmark)
    page = render_page(benchmark.results)

    sections = re.findall('<h2 id="(.*?)">(.*?)</h2>', page)
    assert sections == re.findall('<a href="#(.*?)">(.*?)</a>', page)
    assert [title for _, title in sections] == [
        *("Leaderboard", "The policies", *own_sections, "Radio metrics", "Where the energy went"),
        *("Throughput against interference", "full-power", "Scenario"),
    ]
    regret = evaluate(make_policy("full-power", scenario), scenario).regret
    assert re.search(f"Your policy, full-power, .* regret of {regret:#.3g}", page)
    assert page.count('src="data:image/png;base64,iVBOR') == figures
    assert all(text in page for text in words)
    for one, row in zip(benchmark.results.entries, leaderboard(benchmark.results)[1], strict=True):
        assert re.search(f"<tr><td>{title_of(one)}<.*>{re.escape(row[1])}<", page)
    text = re.sub("(?s)<style>.*?</style>|<img .*?>", "", page)
    assert not re.search(r"\b(nan|None|inf)\b", text.partition(">Scenario</h2>")[0])
    assert page.endswith("</html>\n")
