"""The suite's results, as `suite.json` holds them."""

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


class Suite(BaseModel):
    yardsticks: dict[str, float]  # by task: what scores are a share of
    trials: list[Trial]

    def share(self, trial: Trial) -> float | None:
        if (score := trial.score) is None:
            return None
        if TASKS[trial.task].constrained:
            return score.throughput / self.yardsticks[trial.task]
        if score.share_of_optimum is not None:  # with a hidden PU, this has the smaller error
            return score.share_of_optimum
        return score.episode_return / self.yardsticks[trial.task]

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
            trial.model_dump(exclude={"score"})
            | {"share": self.share(trial), "interference_over_limit": self.of_limit(trial)}
            | (trial.score.model_dump() if trial.score else {})
            for trial in self.trials
        ]

    def save(self, path: PathLike) -> None:
        SUITE_FORMAT.write_json(path, self.model_dump())


def load_suite(path: PathLike | None = None) -> Suite:
    """A `suite.json`; by default, the shipped results."""
    with SUITE_FORMAT.read_json(SHIPPED_FOLDER / "suite.json" if path is None else path) as content:
        suite = Suite(**content)
        for trial in suite.trials:
            choose("task", trial.task, suite.yardsticks.keys() & TASKS.keys())
        return suite
