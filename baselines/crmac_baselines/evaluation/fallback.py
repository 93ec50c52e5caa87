"""Scoring exactly where that is possible, and else by simulation."""

import math
from dataclasses import dataclass
from typing import Any

from crmac_baselines.evaluation.scores import Evaluation, evaluate
from crmac_baselines.metrics import MetricsLike
from crmac_baselines.policy import NotExactError
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, Size, TooLargeError
from crmac_baselines.unwrapping import ProblemLike, problems_in
from crmac_gym import Scenario

FALLBACK_EPISODES = 4000
_FALLBACK_LONG_RUNS = 200  # for a continuing task, where each is hundreds of slots


def usual_episodes(scenario: Scenario) -> int:
    return _FALLBACK_LONG_RUNS if scenario.continuing else FALLBACK_EPISODES


@dataclass(frozen=True)
class Scorer:
    """Simulates if `episodes` is set, if no exact score exists, or past `most_exact_states`."""

    episodes: int | None = None
    seed: int = 0
    limits: Limits = DEFAULT_LIMITS
    deterministic: bool = True
    most_exact_states: float = math.inf
    metrics: MetricsLike = False

    def __call__(self, policy: Any, problem: ProblemLike) -> Evaluation:
        options: dict[str, Any] = {"deterministic": self.deterministic, "limits": self.limits}
        options["metrics"] = self.metrics
        scenario = problems_in(problem)[0].scenario
        quick = getattr(policy, "ignores_channel", False)
        quick = quick or Size(scenario).states <= self.most_exact_states
        if self.episodes is None and quick:
            try:
                return evaluate(policy, problem, **options)
            except (NotExactError, TooLargeError):
                pass
        episodes = usual_episodes(scenario) if self.episodes is None else self.episodes
        return evaluate(policy, problem, episodes=episodes, seed=self.seed, **options)
