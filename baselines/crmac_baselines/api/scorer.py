"""Scores a policy exactly where that is possible, and else on episodes that no agent trained on.

Every command and the training callback score through `Scorer`, so that all make the same choice.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from crmac_baselines.api.evaluating import evaluate
from crmac_baselines.api.preparing import policy_on_problem
from crmac_baselines.metrics import Metrics, MetricsLike
from crmac_baselines.policy import SIMULATE_INSTEAD, NotExactError
from crmac_baselines.problems import first_problem
from crmac_baselines.scoring.evaluation import Evaluation, compare, with_notes
from crmac_baselines.scoring.reference import reference_for
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, TooLargeError
from crmac_baselines.solver.size import Size
from crmac_baselines.support.episodes import HELD_OUT_SEED, episode_batches
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym import Episode, Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward

FALLBACK_EPISODES = 4000
_FALLBACK_LONG_RUNS = 200  # for a continuing task, where each is hundreds of slots
_TOO_LARGE = "An exact score would take too much memory or time."


@dataclass(frozen=True)
class Scorer:
    """A function from a policy and a problem to an `Evaluation`.

    Attributes:
        episodes: If set, it always simulates this many.
        seed: The seed of simulated episodes. No training seed gives the default's.
        limits: The most memory and work to spend on exact methods.
        deterministic: If False, a Stable-Baselines3 model is scored as it samples its actions.
        most_exact_states: Beyond this many states, a policy that reads the gains is simulated.
        metrics: The metrics to add, as for `evaluate`.
        replay: Whether to draw the episodes first and replay them. Any env then plays the same
            ones, whatever its number of sub-envs, but a long run gets no warm-up.
    """

    episodes: int | None = None
    seed: int = HELD_OUT_SEED
    limits: Limits = DEFAULT_LIMITS
    deterministic: bool = True
    most_exact_states: float = math.inf
    metrics: MetricsLike = False
    replay: bool = False

    def __call__(self, policy: object, problem: ProblemLike) -> Evaluation:
        scenario, reasons = first_problem(problem).scenario, []
        if self.episodes is None:
            try:
                self._require_few_states(policy, scenario)
                return self._evaluate(policy, problem, None)
            except (NotExactError, TooLargeError) as refusal:
                reasons.append(_reason(refusal))
        count = self.episodes_to_simulate(scenario)
        episodes = _drawn(scenario, count, self.seed) if self.replay else count
        return with_notes(self._evaluate(policy, problem, episodes), method=reasons)

    def of_optimum(
        self, problem: Problem, throughput: float, interference: float, earned: float | None = None
    ) -> Evaluation:
        """The exact score of a policy whose means the solver found, with no pass over the states.

        It has no metrics. `earned` is the return, where the solver knows it with less rounding.
        """
        scenario = problem.scenario
        totals = scenario.horizon * throughput, scenario.horizon * interference
        sample = Sample(
            throughput=np.array([totals[0]]),
            cost=np.array([totals[1]]),
            returns=np.array([reward(scenario.price, *totals) if earned is None else earned]),
            slots=np.array([float(scenario.horizon)]),
            groups=np.zeros(1, np.int64),
            measured=np.empty((0, 1)),
        )
        return compare(sample, reference_for(problem, None, self.limits), problem, None, exact=True)

    def episodes_to_simulate(self, scenario: Scenario) -> int:
        if self.episodes is not None:
            return self.episodes
        return _FALLBACK_LONG_RUNS if scenario.continuing else FALLBACK_EPISODES

    def why_not_exact(self, policy: object, problem: ProblemLike) -> str | None:
        """Why an exact score would be refused, found without the work of scoring."""
        try:
            with policy_on_problem(policy, problem, self.deterministic) as pair:
                self._require_few_states(policy, pair.problem.scenario)
                metrics = Metrics.asked(self.metrics, pair.problem.scenario)
                with pair.checked_for_exact_score(self.limits, metrics):
                    return None
        except (NotExactError, TooLargeError) as refusal:
            return _reason(refusal)

    def _require_few_states(self, policy: object, scenario: Scenario) -> None:
        size = Size(scenario)
        needs_gains = size.general or not getattr(policy, "ignores_channel", False)
        if needs_gains and size.states > self.most_exact_states:
            raise TooLargeError(_TOO_LARGE)

    def _evaluate(
        self, policy: object, problem: ProblemLike, episodes: int | list[Episode] | None
    ) -> Evaluation:
        return evaluate(
            policy,
            problem,
            episodes=episodes,
            seed=self.seed,
            deterministic=self.deterministic,
            limits=self.limits,
            metrics=self.metrics,
        )


def _reason(refusal: ValueError) -> str:
    """The cause alone, since the refusal's advice to simulate has been taken."""
    if isinstance(refusal, TooLargeError):
        return _TOO_LARGE
    return str(refusal).removesuffix(SIMULATE_INSTEAD).strip()


@lru_cache(maxsize=1)
def _drawn(scenario: Scenario, count: int, seed: int) -> list[Episode]:
    batches = episode_batches(Problem(scenario), count, seed, 0)
    return [episode for batch in batches for episode in batch.episodes]
