"""Defines the suite's results and each score's percentage, and stores them as `suite.json`."""

import functools
import json
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel, Field, model_validator

from crmac_agents import pretrained
from crmac_agents.results import median_index
from crmac_agents.stored_score import Score
from crmac_agents.suite.aggregate import Summary, summarise
from crmac_agents.suite.tasks import ALL_TASKS, TASKS
from crmac_agents.sweep.grid_points import MayHaveBudget
from crmac_baselines import Bound
from crmac_baselines.scoring.under_limit import within_limit
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym.support.inputs import choose, unknown

SUITE_FORMAT = FileFormat("suite", 2)  # 2 added budgets, and the tasks beyond the first seven
SHIPPED_FOLDER = pretrained.FOLDER / "suite"
FURTHER_TASKS_FILE = SHIPPED_FOLDER / "further-tasks.json"  # their reference scores and policies
BOUNDS_FILE = SHIPPED_FOLDER / "penalised-bounds.json"
BOARD_FILE, BOARD_BUDGET = SHIPPED_FOLDER / "board.json", 100_000


class Trial(MayHaveBudget):
    """One policy on one task with one seed.

    Attributes:
        task: The task's name.
        policy: The policy's or learner's name.
        kind: `"reference"`, `"shipped"`, or `"trained"` for one of yours.
        seed: The training seed.
        score: Its score, or None if it failed.
        steps: The steps that it trained for, if they are known. With a budget, they were counted.
        seconds: The time that training took.
        error: Why it failed, if it did.
        held_out: Whether any simulation used episodes that no training seed gives. Earlier releases
            simulated a trial on its own seed's episodes.
        note: How the score may differ from that of the agent as it was trained.
        remark: How it was scored, what could not be saved, and why it is not ranked.
        yardstick: If it was simulated, the optimal policy's score on the same episodes.
        folder: Where its policy or its traceback is kept.
        version: What tells agents of one name apart.
        budget: The steps that it was allowed, or None if they were not limited.
        cumulative_regret: The sum of V*(s) − Q*(s, a) over the steps of training, up to the budget.
            On a constrained task each step adds the constrained optimum's throughput per slot less
            its own expected one. It is None without a budget, and on a task with no Q*.
        curve: About 50 pairs of a step count and the cumulative regret up to it. The last is at
            the end. It is empty if there is no cumulative regret.
        cumulative_violation: On a constrained task, the sum of the expected cost less the limit
            over the same steps. It is not clipped at 0.
        ranked: False if it failed under a budget, or took under 90% or over 110% of that.
    """

    task: str
    policy: str
    kind: str
    seed: int
    score: Score | None = None
    steps: int | None = None
    seconds: float | None = None
    error: str | None = None
    held_out: bool = False
    note: str | None = None
    remark: str | None = None
    yardstick: Score | None = None
    folder: str | None = None
    version: str | None = None
    budget: int | None = None
    cumulative_regret: float | None = None
    curve: list[tuple[int, float]] = Field(default_factory=list)
    cumulative_violation: float | None = None
    ranked: bool = True


class Suite(BaseModel):
    """The results of policies on the suite's tasks.

    Attributes:
        yardsticks: By task, the score that counts as 100%: its optimum, or an upper bound.
        trials: One entry for each policy, task and seed.
    """

    yardsticks: dict[str, float]
    trials: list[Trial]

    @model_validator(mode="after")
    def _has_one_budget(self) -> "Suite":
        if len({trial.budget for trial in self.trials if trial.kind != "reference"}) > 1:
            raise ValueError("only trials of one budget share a table")
        return self

    @property
    def budget(self) -> int | None:
        """The steps that each agent was allowed, or None if they were not limited."""
        return next((trial.budget for trial in self.trials if trial.budget), None)

    def share(self, trial: Trial) -> float | None:
        """Find a trial's score as the table shows it.

        Args:
            trial: One of `trials`.

        Returns:
            Its share of the task's reference score, where 1 is 100%, or None if it failed. Where
            that score is negative, as on `age`, it is the reference score over the trial's.
        """
        if (score := trial.score) is None:
            return None
        if (negative := self.yardsticks[trial.task]) < 0:
            return negative / (negative - (self.regret(trial) or 0.0))
        if ALL_TASKS[trial.task].constrained:
            best = _within_limit(trial, trial.yardstick) if trial.yardstick else None
            return min(1.0, _within_limit(trial, score) / (best or self.yardsticks[trial.task]))
        if score.share_of_optimum is not None:  # if simulated, against the same episodes' optimum
            return score.share_of_optimum
        return score.episode_return / self.yardsticks[trial.task]

    def share_stderr(self, trial: Trial) -> float | None:
        """Find the standard error of `share`.

        Args:
            trial: One of `trials`.

        Returns:
            The error, which is 0 for an exact score. It is None if the trial failed, or was
            simulated on the constrained task.
        """
        if (score := trial.score) is None or (ALL_TASKS[trial.task].constrained and score.episodes):
            return None
        error = score.stderr if score.regret_stderr is None else score.regret_stderr
        if error is not None and (negative := self.yardsticks[trial.task]) < 0:
            return error * (self.share(trial) or 0.0) ** 2 / -negative
        return None if error is None else error / self.yardsticks[trial.task]

    def regret(self, trial: Trial) -> float | None:
        """Find what a trial falls short of 100% by.

        Args:
            trial: One of `trials`.

        Returns:
            The shortfall in return, or on `constrained` in throughput. It is None if the trial
            failed.
        """
        best, score = self.yardsticks[trial.task], trial.score
        if score is not None and best < 0:
            return best - score.episode_return if score.regret is None else score.regret
        share = self.share(trial)
        return None if share is None else (1 - share) * best

    def normalised(self, trial: Trial) -> float | None:
        """Put a trial's score on the scale that all tasks share.

        Args:
            trial: One of `trials`.

        Returns:
            (score − random's) / (reference − random's), or None if the trial failed. So the policy
            `random` has 0, and the task's reference score is 1.
        """
        if (regret := self.regret(trial)) is None:
            return None
        # Users who each act at random are the central `random`.
        task, shipped = "default" if ALL_TASKS[trial.task].team else trial.task, unbudgeted()
        blind = next(x for x in shipped.trials if (x.task, x.policy) == (task, "random"))
        return 1 - regret / (shipped.regret(blind) or 0.0)

    def ranked_scores(self, trials: Iterable[Trial]) -> dict[str, list[float]]:
        """Collect normalised scores, as for rliable or for statistics of your own.

        Args:
            trials: Such as all those of one agent. Any that failed or is not ranked is left out.

        Returns:
            By task, the score of each trial. A task with none is left out.
        """
        scores: dict[str, list[float]] = {task: [] for task in self.yardsticks}
        for trial in trials:
            if trial.ranked and (score := self.normalised(trial)) is not None:
                scores[trial.task].append(score)
        return {task: own for task, own in scores.items() if own}

    def summary(self, agent: str, among: Sequence[str] | None = None) -> Summary:
        """Make one figure of an agent's normalised scores, over tasks and seeds.

        Trials that failed or are not ranked are left out.

        Args:
            agent: A trial's `policy`. If yours has a shipped agent's name, it means yours, and
                `"ppo (shipped)"` the other.
            among: The agents that it is compared with. Only the tasks that it and all of them ran
                count. If None, they are all the agents that you trained and that have a ranked
                trial.

        Returns:
            The interquartile mean `iqm`, a 95% interval from `low` to `high`, and the `tasks`.

        Raises:
            ValueError: If a name is unknown, or no task has a ranked trial of each agent.
        """
        if among is None:
            among = [x.policy for x in self.trials if x.kind == "trained" and x.ranked and x.score]
        names = dict.fromkeys([agent, *([among] if isinstance(among, str) else among)])
        scores = {name: self.ranked_scores(self._trials_of(name)) for name in names}
        if unranked := [name for name in names if not scores[name]]:
            trial = self._trials_of(unranked[0])[0]
            raise ValueError(
                f"{unranked[0]} has no ranked trial. On {trial.task}: {trial.error or trial.remark}"
                + ("" if unranked[0] == agent else " Leave it out with among=[...].")
            )
        shared = [task for task in scores[agent] if all(task in x for x in scores.values())]
        if not shared:
            raise ValueError(
                f"No task has a ranked trial of each of {', '.join(names)}. Name the agents to "
                "compare with in among=[...]."
            )
        return summarise({task: scores[agent][task] for task in shared})

    def _trials_of(self, agent: str) -> list[Trial]:
        titled = [trial for trial in self.trials if agent == f"{trial.policy} ({trial.kind})"]
        named = [trial for trial in self.trials if agent == trial.policy]
        if not (found := [x for x in named if x.kind == "trained"] or named or titled):
            raise unknown("agent", agent, dict.fromkeys(trial.policy for trial in self.trials))
        return found

    def of_limit(self, trial: Trial) -> float | None:
        """Compare a trial's interference with the task's limit.

        Args:
            trial: One of `trials`.

        Returns:
            The interference over the limit, or None if the trial failed.
        """
        limit = ALL_TASKS[trial.task].scenario.interference_limit
        return None if trial.score is None else trial.score.interference / limit

    def median(self, trials: list[Trial]) -> Trial | None:
        """Pick the median of some trials, by `share`. Of two in the middle, it is the worse.

        Args:
            trials: Such as the seeds of one agent on one task. Those that failed are left out, and
                so are those that are not ranked, unless none is.

        Returns:
            That trial, or None if none has a score.
        """
        scored = [trial for trial in trials if trial.score]
        scored = [trial for trial in scored if trial.ranked] or scored
        return scored[median_index([self.share(x) or 0.0 for x in scored])] if scored else None

    def rows(self) -> list[dict[str, Any]]:
        """Flatten the trials, as for a CSV file or a pandas table.

        Returns:
            For each trial, a mapping with its score and its share. On `constrained` its `regret` is
            None, and `constrained_regret` has the table's figure. `priced_regret` is always the one
            at the scenario's price. With a budget, or a task beyond the first seven, there is also
            the `normalised` score.
        """
        return [
            trial.model_dump(exclude={"score", "yardstick", "version", "curve"})
            | {"share": self.share(trial), "share_stderr": self.share_stderr(trial)}
            | {"share_of": ALL_TASKS[trial.task].against}
            | {"interference_over_limit": self.of_limit(trial)}
            | (trial.score.model_dump() if trial.score else {})
            | self._further_columns(trial)
            | ({} if format_of(self).version == 1 else {"normalised": self.normalised(trial)})
            for trial in self.trials
        ]

    def _further_columns(self, trial: Trial) -> dict[str, float | None]:
        columns = {
            "cost_over_limit": self.of_limit(trial),
            "priced_regret": trial.score.regret if trial.score else None,
        }
        if not ALL_TASKS[trial.task].constrained:
            return columns | {"constrained_share": None, "constrained_regret": None}
        own = {"constrained_share": self.share(trial), "constrained_regret": self.regret(trial)}
        return columns | own | {"regret": None}  # or the word would stand for two figures

    def save(self, path: PathLike) -> None:
        """Write a file that `load_suite` reads.

        Args:
            path: The JSON file to write.
        """
        format_of(self).write_json(path, self.model_dump())


def format_of(suite: Suite) -> FileFormat:
    """The oldest that holds it, so that earlier releases read all that they can."""
    released = suite.budget is None and suite.yardsticks.keys() <= TASKS.keys()
    return FileFormat("suite", 1) if released else SUITE_FORMAT


def _within_limit(trial: Trial, score: Score) -> float:
    limit = ALL_TASKS[trial.task].scenario.interference_limit
    return within_limit(score.throughput, score.interference, limit)


def load_suite(path: PathLike | None = None) -> Suite:
    """Read the suite's results.

    Args:
        path: A `suite.json`. If None, it is the shipped results.

    Returns:
        The results.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a newer release.

    Example:
        >>> from crmac_agents.suite import load_suite
        >>> suite = load_suite()
        >>> runs = [x for x in suite.trials if (x.task, x.policy) == ("default", "ppo")]
        >>> print(f"{suite.share(suite.median(runs)):.2%}")
        97.52%
    """
    with SUITE_FORMAT.read_json(SHIPPED_FOLDER / "suite.json" if path is None else path) as content:
        suite = Suite(**content)
        for trial in suite.trials:
            choose("task", trial.task, suite.yardsticks.keys() & ALL_TASKS.keys())
        return suite


def penalised_bounds(suite: Suite) -> dict[str, Bound]:
    """For those of its tasks whose reference score is a looser bound, which no policy nears."""
    shipped = json.loads(BOUNDS_FILE.read_text(encoding="utf-8"))
    return {task: Bound(**bound) for task, bound in shipped.items() if task in suite.yardsticks}


@functools.cache
def unbudgeted() -> Suite:
    """All tasks' reference scores, and all shipped trials but the board's. Do not change it."""
    first, further = load_suite(), load_suite(FURTHER_TASKS_FILE)
    return Suite(
        yardsticks=first.yardsticks | further.yardsticks, trials=first.trials + further.trials
    )
