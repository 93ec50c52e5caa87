"""Formats what a budget adds to the suite's tables: the regret of training, and the ranking."""

from statistics import median
from typing import Any

from crmac_agents.labels import significant
from crmac_agents.suite.aggregate import Summary, summarise
from crmac_agents.suite.record import Suite, Trial
from crmac_agents.suite.table import Table, by_policy
from crmac_agents.suite.tasks import ALL_TASKS, FAMILIES, task_names

CUMULATIVE_CAPTION = (
    "The cumulative regret is the exact loss in return over the steps of training, as the median "
    "of the ranked seeds. Under constrained it is in throughput, and in brackets is the cumulative "
    "violation of the limit."
)
SUMMARY_CAPTION = (
    "IQM is the interquartile mean over tasks and seeds of a score that is 0 for random and 1 for "
    "the task's reference. Its interval is from a bootstrap of the seeds within each task. Agents "
    "are compared only on tasks that they all ran."
)


def cumulative_table(suite: Suite) -> Table:
    rows = [
        [title, *(_cumulative_cell(trials.get(task, [])) for task in suite.yardsticks)]
        for title, trials in by_policy(suite).items()
    ]
    return ["cumulative regret", *suite.yardsticks], rows


def _cumulative_cell(trials: list[Trial]) -> str:
    ranked = [trial for trial in trials if trial.ranked]
    regrets = [x.cumulative_regret for x in ranked if x.cumulative_regret is not None]
    violations = [x.cumulative_violation for x in ranked if x.cumulative_violation is not None]
    if not regrets:
        return ""
    text = _sum_text(median(regrets))
    return f"{text} ({_sum_text(median(violations))})" if violations else text


def _sum_text(total: float) -> str:
    return f"{total:,.0f}" if abs(total) >= 99.5 else significant(round(total, 6), 3)


def rankings(suite: Suite) -> list[list[tuple[str, Summary]]]:
    """A ranking for each set of tasks that an agent ran, and for those that all ran.

    Each has all the agents that ran those tasks, with the best first.
    """
    scores = {
        title: own
        for title, trials in by_policy(suite).items()
        if (own := suite.ranked_scores([x for seeds in trials.values() for x in seeds]))
    }
    shared = tuple(task for task in suite.yardsticks if all(task in x for x in scores.values()))
    sets = dict.fromkeys(filter(None, [*map(tuple, scores.values()), shared]))
    found = []
    for tasks in sorted(sets if scores else (), key=len, reverse=True):
        summaries = [
            (title, summarise({task: own[task] for task in tasks}))
            for title, own in scores.items()
            if own.keys() >= set(tasks)
        ]
        found.append(sorted(summaries, key=lambda pair: -pair[1].iqm))
    return found


def summary_rows(suite: Suite) -> list[dict[str, Any]]:
    return [
        {"policy": title, **one._asdict(), "tasks": _in_short(one.tasks)}
        for ranking in rankings(suite)
        for title, one in ranking
    ]


def summary_table(suite: Suite) -> Table:
    rows = [
        [
            "" if place else _in_short(one.tasks),
            title,
            _score_text(one.iqm),
            f"{_score_text(one.low)} to {_score_text(one.high)}"
            if one.trials > len(one.tasks)
            else "one seed",
            str(one.trials),
        ]
        for ranking in rankings(suite)
        for place, (title, one) in enumerate(ranking)
    ]
    return ["tasks", "policy", "IQM", "95% interval", "trials"], rows


def _score_text(score: float) -> str:
    return f"{round(score, 3) + 0:.3f}"  # adding 0 takes the sign off −0.0


def _in_short(tasks: tuple[str, ...]) -> str:
    """A whole family goes by its name."""
    whole = [name for name in FAMILIES if set(tasks) >= set(task_names(name))]
    names = (family if (family := ALL_TASKS[x].family) in whole else x for x in tasks)
    return ", ".join(dict.fromkeys(map(str, names)))
