"""One figure for an agent, on made-up scores."""

import numpy as np
import pytest
from scipy import stats

from crmac_agents.stored_score import Score
from crmac_agents.suite import Suite
from crmac_agents.suite.aggregate import summarise
from crmac_agents.suite.learning_figures import curves_figure, dial_figure
from crmac_agents.suite.learning_tables import cumulative_table, summary_table
from crmac_agents.suite.record import Trial, unbudgeted


@pytest.mark.parametrize("seeds", [(3, 3, 3), (5, 4, 10, 2), (10,) * 7])
def test_the_interquartile_mean_and_its_interval_agree_with_scipy(seeds):
    rng = np.random.default_rng(1)
    scores = [rng.normal(rng.random(), 0.1, count) for count in seeds]

    def iqm(*by_task, axis=-1):
        return stats.trim_mean(np.concatenate(by_task, axis), 0.25, axis)

    # SciPy draws within each sample, which is each task.
    low, high = stats.bootstrap(
        scores, iqm, n_resamples=20_000, method="percentile", vectorized=True, random_state=rng
    ).confidence_interval
    summary = summarise({str(task): own for task, own in enumerate(scores)})
    assert summary.iqm == pytest.approx(iqm(*scores), rel=1e-12)
    assert (summary.low, summary.high) == pytest.approx((low, high), abs=0.03 * (high - low))
    assert summary.trials == sum(seeds)


def made_up(policy, task, normalised, seed=0, **fields):
    shipped = unbudgeted()
    blind = next(x.score for x in shipped.trials if (x.task, x.policy) == (task, "random"))
    best = shipped.yardsticks[task]
    earned = blind.episode_return + normalised * (best - blind.episode_return)
    figures = {"episode_return": earned, "regret": best - earned, "share_of_optimum": earned / best}
    score = Score(**blind.model_dump() | figures)
    fields = {"kind": "trained", "budget": 100, "steps": 100} | fields
    return Trial(task=task, policy=policy, seed=seed, score=score, **fields)


def suite_of(*trials):
    yardsticks = {trial.task: unbudgeted().yardsticks[trial.task] for trial in trials}
    return Suite(yardsticks=yardsticks, trials=list(trials))


def test_agents_are_compared_on_the_tasks_that_all_ran():
    suite = suite_of(
        made_up("wide", "users-1", 0.2),
        made_up("wide", "users-2", 0.8),
        made_up("narrow", "users-1", 0.4),
        made_up("narrow", "users-1", 0.6, seed=1),
        made_up("narrow", "users-2", 1.0, ranked=False),
        made_up("wide", "users-1", 0.9, kind="shipped"),
        made_up("apart", "users-3", 0.1, kind="shipped"),
    )
    assert suite.summary("wide")[:4] == (*[pytest.approx(0.2)] * 3, ("users-1",))
    assert suite.summary("narrow")[:3] == pytest.approx((0.5, 0.4, 0.6))
    assert suite.summary("wide", among=[]).iqm == pytest.approx(0.5)
    assert suite.summary("wide (shipped)").iqm == pytest.approx(0.9)
    with pytest.raises(ValueError, match="No task has a ranked trial of each"):
        suite.summary("apart")
    with pytest.raises(ValueError, match="Did you mean 'wide'"):
        suite.summary("wid")
    assert summary_table(suite)[1] == [
        ["users-1, users-2", "wide (trained)", "0.500", "one seed", "2"],
        ["users-1", "wide", "0.900", "one seed", "1"],
        ["", "narrow (trained)", "0.500", "0.400 to 0.600", "2"],
        ["", "wide (trained)", "0.200", "one seed", "1"],
        ["users-3", "apart", "0.100", "one seed", "1"],
    ]


def test_trials_of_two_budgets_share_no_table():
    with pytest.raises(ValueError, match="one budget"):
        suite_of(made_up("a", "queue", 0.5), made_up("b", "queue", 0.5, budget=200))


def test_the_figures_show_the_median_and_the_range_of_the_ranked_seeds():
    def trial(seed, slope, last, **fields):
        curve = [(50, 50.0 * slope), (last, float(last * slope))]
        fields |= {"curve": curve, "cumulative_regret": curve[-1][1]}
        return made_up("_a$", "noise-3", slope / 10, seed, **fields)

    suite = suite_of(
        trial(0, 1, 100), trial(1, 2, 95), trial(2, 6, 100), trial(3, 9, 60, ranked=False)
    )
    (axes,) = curves_figure(suite).axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 0], [50, 100], [95, 190]]
    assert {y for x, y in axes.collections[0].get_paths()[0].vertices if x == 95} == {95, 570}
    (axes,) = dial_figure(suite, ["noise"]).axes
    assert [x.get_text() for x in axes.get_xticklabels()] == ["0", "1", "3", "10"]
    assert axes.lines[0].get_ydata() == pytest.approx([np.nan, np.nan, 0.2, np.nan], nan_ok=True)
    assert axes.figure.legends[0].texts[0].get_text() == r" _a\$ (trained)"
    assert cumulative_table(suite)[1] == [["_a$ (trained)", "190"]]
