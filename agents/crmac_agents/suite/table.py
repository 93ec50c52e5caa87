"""Formats the suite's results as text, with a row for each policy and a column for each task."""

from collections import defaultdict
from pathlib import Path
from typing import TypeAlias

from crmac_agents.labels import significant, without_rounding
from crmac_agents.suite.record import Suite, Trial, penalised_bounds
from crmac_agents.suite.tasks import ALL_TASKS, TASKS
from crmac_agents.sweep import TRACEBACK_FILE

Table: TypeAlias = tuple[list[str], list[list[str]]]  # a header, and rows

BOUND_TITLE = "penalised bound"
_KINDS = ("reference", "shipped", "trained")
_OTHER_REGRETS = {
    "constrained": "Under constrained, the second table has the constrained regret, which is in "
    "throughput per slot.",
    "dense": "Under dense, the second table has the gap to the bound, as no optimum is known.",
}
_STRENGTH = [
    "dp",
    "constrained-dp",
    "memoryless-dp",
    "best-response",
    "decomposed",
    "paper-heuristic",
    "myopic",
    "fixed-fraction",
    "full-power",
    "random",
    "post-decision",
]


def by_policy(suite: Suite) -> dict[str, dict[str, list[Trial]]]:
    """Each row's title, and its trials by task. References come first, and a new agent last."""

    def place(trial: Trial) -> tuple[int, int]:
        known = trial.policy in _STRENGTH
        return _KINDS.index(trial.kind), _STRENGTH.index(trial.policy) if known else len(_STRENGTH)

    rows: dict[str, dict[str, list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for trial in sorted(suite.trials, key=place):
        title = f"{trial.policy} (trained)" if trial.kind == "trained" else trial.policy
        rows[title][trial.task].append(trial)
    return rows


def upright(header: list[str], rows: list[list[str]]) -> Table:
    """With more tasks than fit across a page, each gets a row instead."""
    if len(header) <= 1 + len(TASKS):
        return header, rows
    titles, *turned = map(list, zip(header, *rows, strict=True))
    return ["task" if titles[0] == "policy" else titles[0], *titles[1:]], turned


def table(suite: Suite) -> Table:
    rows = [
        [title, *(_cell(suite, trials.get(task, [])) for task in suite.yardsticks)]
        for title, trials in by_policy(suite).items()
    ]
    bounds = {
        task: f"{100 * x.episode_return / suite.yardsticks[task]:.1f} ± "
        f"{100 * x.stderr / suite.yardsticks[task]:.1f}"
        for task, x in penalised_bounds(suite).items()
    }
    return ["policy", *suite.yardsticks], _bound_row(suite, bounds) + rows


def _bound_row(suite: Suite, cells: dict[str, str]) -> list[list[str]]:
    return [[BOUND_TITLE, *(cells.get(task, "") for task in suite.yardsticks)]] if cells else []


def regret_table(suite: Suite) -> Table:
    """The rows of `table` again, each with what its median seed falls short of 100% by."""
    rows = []
    for title, trials in by_policy(suite).items():
        medians = (suite.median(trials.get(task, [])) for task in suite.yardsticks)
        rows.append([title, *(_regret_text(suite, median) for median in medians)])
    gaps = {
        task: significant(suite.yardsticks[task] - bound.episode_return, 3)
        for task, bound in penalised_bounds(suite).items()
    }
    return ["regret", *suite.yardsticks], _bound_row(suite, gaps) + rows


def _regret_text(suite: Suite, trial: Trial | None) -> str:
    if trial is None or (regret := suite.regret(trial)) is None:
        return ""
    return significant(without_rounding(regret, suite.yardsticks[trial.task]), 3)


def footnotes(suite: Suite) -> list[str]:
    newest = {trial.policy: trial.version for trial in suite.trials}
    stale = (
        f"{trial.policy} on {trial.task} is from an earlier version of its file."
        for trial in suite.trials
        if trial.version not in (None, newest[trial.policy])
    )
    others = [_OTHER_REGRETS[task] for task in suite.yardsticks if task in _OTHER_REGRETS]
    return list(dict.fromkeys([*caption(suite), *others, *stale, *_notes_on_trials(suite)]))


def _notes_on_trials(suite: Suite) -> list[str]:
    """Under a budget, what holds for an agent on several tasks is said once."""
    tasks: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for trial in suite.trials:
        tasks[trial.policy, _notes_of(trial)][trial.task] = None
    lines = []
    for trial in suite.trials:
        notes = _notes_of(trial)
        if trial.error and trial.folder:
            path = Path(trial.folder, TRACEBACK_FILE)
            lines.append(f"{trial.policy} on {trial.task}, seed {trial.seed}, failed: see {path}.")
        elif notes:
            where = ", ".join(tasks[trial.policy, notes]) if trial.budget else trial.task
            lines.append(f"{trial.policy} on {where}: {notes}")
    return lines


def caption(suite: Suite) -> list[str]:
    against = (
        f"{name}, the {ALL_TASKS[name].against} ({x:.4g})" for name, x in suite.yardsticks.items()
    )
    lines = [
        f"Percent of: {'; '.join(against)}.",
        "A learner shows its median seed. ± is the standard error of a simulated score, and any "
        "other is exact. In brackets is the interference over its limit; past 1, the throughput is "
        "divided by it.",
    ]
    if penalised_bounds(suite):
        lines.append(f"The {BOUND_TITLE} is no policy: the task's optimum is at most that high.")
    if suite.budget:
        lines.insert(0, f"Each run had a budget of {suite.budget:,} steps.")
    if negative := [name for name, x in suite.yardsticks.items() if x < 0]:
        lines.append(f"Under {', '.join(negative)}, it is the optimum over the negative return.")
    if any(map(_on_own_episodes, suite.trials)):
        lines.append("† was simulated on its own seed's episodes, which its training may have met.")
    return lines


def _notes_of(trial: Trial) -> str:
    return " ".join(filter(None, [trial.note, trial.remark]))


def _on_own_episodes(trial: Trial) -> bool:
    return bool(trial.score and trial.score.episodes and not trial.held_out)


def _cell(suite: Suite, trials: list[Trial]) -> str:
    median = suite.median(trials)
    if median is None or median.score is None:
        return "failed" if trials else ""
    task, score = median.task, median.score
    text = f"{100 * (suite.share(median) or 0):.{1 if score.episodes else 2}f}"
    if ALL_TASKS[task].constrained:
        text += f" ({suite.of_limit(median):.2f})"
        if score.episodes:
            text += " simulated"
    elif score.episodes:
        text += f" ± {100 * (suite.share_stderr(median) or 0):.1f}"
    if _on_own_episodes(median):
        text += "†"
    if failed := sum(trial.score is None for trial in trials):
        text += f", {failed} failed"
    if unranked := sum(bool(trial.score) and not trial.ranked for trial in trials):
        text += f", {unranked} unranked"
    return text
