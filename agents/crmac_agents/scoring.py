"""Scores as they are stored and shown: exact where that is possible, else simulated."""

import math
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, field_validator

from crmac_baselines import Evaluation, Limits, NotExactError, TooLargeError, evaluate
from crmac_baselines.limits import DEFAULT_LIMITS, Size
from crmac_baselines.problems import ProblemLike, as_problem

FALLBACK_EPISODES = 4000


class Score(BaseModel):
    """An `Evaluation` as plain data. A figure that is undefined is None."""

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float | None
    episodes: int | None

    @field_validator("share_of_optimum", "stderr")
    @classmethod
    def _defined(cls, value: float | None) -> float | None:
        return None if value is None or math.isnan(value) else value

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Score":
        return cls.model_validate(evaluation, from_attributes=True)


@dataclass(frozen=True)
class Scorer:
    """Simulates if `episodes` is set, if no exact score exists, or past `most_exact_states`."""

    episodes: int | None = None
    seed: int = 0
    limits: Limits = DEFAULT_LIMITS
    deterministic: bool = True
    most_exact_states: float = math.inf

    def __call__(self, policy: Any, problem: ProblemLike) -> Evaluation:
        options: dict[str, Any] = {"deterministic": self.deterministic, "limits": self.limits}
        quick = getattr(policy, "ignores_channel", False)
        quick = quick or Size(as_problem(problem).scenario).states <= self.most_exact_states
        if self.episodes is None and quick:
            try:
                return evaluate(policy, problem, **options)
            except (NotExactError, TooLargeError):
                pass
        episodes = FALLBACK_EPISODES if self.episodes is None else self.episodes
        return evaluate(policy, problem, episodes=episodes, seed=self.seed, **options)
