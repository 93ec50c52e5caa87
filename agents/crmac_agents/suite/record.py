"""Defines the suite's results and each score's percentage, and stores them as `suite.json`."""

from typing import Any

from pydantic import BaseModel

from crmac_agents import pretrained
from crmac_agents.results import median_index
from crmac_agents.stored_score import Score
from crmac_agents.suite.tasks import TASKS
from crmac_baselines.support.storage import FileFormat, PathLike
from crmac_gym.support.inputs import choose

SUITE_FORMAT = FileFormat("suite", 1)
SHIPPED_FOLDER = pretrained.FOLDER / "suite"


class Trial(BaseModel):
    """One policy on one task with one seed. It has a `score`, or else an `error`."""

    task: str
    policy: str
    kind: str  # reference, shipped or trained
    seed: int
    score: Score | None = None
    steps: int | None = None
    seconds: float | None = None
    error: str | None = None
    held_out: bool = False  # older ones were simulated on their own seed's episodes
    note: str | None = None  # how the score may differ from that of the agent as it was trained
    remark: str | None = None  # how it was scored, and what could not be saved
    yardstick: Score | None = None  # if it was simulated: the optimum's, on the same episodes
    folder: str | None = None  # of its policy or its traceback
    version: str | None = None  # tells agents of one name apart


class Suite(BaseModel):
    """The results of policies on the suite's tasks.

    Attributes:
        yardsticks: By task, the score that counts as 100%: its optimum, or an upper bound.
        trials: One entry for each policy, task and seed.
    """

    yardsticks: dict[str, float]
    trials: list[Trial]

    def share(self, trial: Trial) -> float | None:
        if (score := trial.score) is None:
            return None
        if TASKS[trial.task].constrained:
            best = _within_limit(trial, trial.yardstick) if trial.yardstick else None
            return min(1.0, _within_limit(trial, score) / (best or self.yardsticks[trial.task]))
        if score.share_of_optimum is not None:  # if simulated, against the same episodes' optimum
            return score.share_of_optimum
        return score.episode_return / self.yardsticks[trial.task]

    def share_stderr(self, trial: Trial) -> float | None:
        """None on the constrained task, unless the score is exact."""
        if (score := trial.score) is None or (TASKS[trial.task].constrained and score.episodes):
            return None
        error = score.stderr if score.regret_stderr is None else score.regret_stderr
        return None if error is None else error / self.yardsticks[trial.task]

    def regret(self, trial: Trial) -> float | None:
        """What the score falls short of 100% by, in return, or on `constrained` in throughput."""
        share = self.share(trial)
        return None if share is None else (1 - share) * self.yardsticks[trial.task]

    def of_limit(self, trial: Trial) -> float | None:
        limit = TASKS[trial.task].scenario.interference_limit
        return None if trial.score is None else trial.score.interference / limit

    def median(self, trials: list[Trial]) -> Trial | None:
        """The median of those that have a score; of two in the middle, the worse."""
        scored = [trial for trial in trials if trial.score]
        return scored[median_index([self.share(x) or 0.0 for x in scored])] if scored else None

    def rows(self) -> list[dict[str, Any]]:
        """One for each trial, flat."""
        return [
            trial.model_dump(exclude={"score", "yardstick", "version"})
            | {"share": self.share(trial), "share_stderr": self.share_stderr(trial)}
            | {"share_of": TASKS[trial.task].against}
            | {"interference_over_limit": self.of_limit(trial)}
            | (trial.score.model_dump() if trial.score else {})
            for trial in self.trials
        ]

    def save(self, path: PathLike) -> None:
        SUITE_FORMAT.write_json(path, self.model_dump())


def _within_limit(trial: Trial, score: Score) -> float:
    """The throughput of playing in just so many episodes as keep the limit."""
    limit = TASKS[trial.task].scenario.interference_limit
    return score.throughput / max(1.0, score.interference / limit)


def load_suite(path: PathLike | None = None) -> Suite:
    """A `suite.json`; by default, the shipped results."""
    with SUITE_FORMAT.read_json(SHIPPED_FOLDER / "suite.json" if path is None else path) as content:
        suite = Suite(**content)
        for trial in suite.trials:
            choose("task", trial.task, suite.yardsticks.keys() & TASKS.keys())
        return suite
