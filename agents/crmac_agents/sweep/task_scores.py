"""Scores an agent on the task of a sweep or the suite, so that all agents' scores are comparable.

The agent may play behind its own wrappers, but it is paid at the task's price. If its score is
simulated, the optimal policy plays the same episodes, and the regret is their mean difference.
"""

import dataclasses
from typing import NamedTuple

from crmac_agents.stored_score import Score
from crmac_baselines import Evaluation, solve_constrained
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.metrics import MetricsLike
from crmac_baselines.scoring.evaluation import Notes, compare
from crmac_baselines.scoring.reference import GIVEN_EPISODES, reference_for
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.solver.limits import DEFAULT_LIMITS
from crmac_baselines.solver.optima.unconstrained import optimum
from crmac_baselines.support.problem_like import ProblemLike
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward

_TASK_ASSUMED = "The regret is against the task's optimum, as if the wrappers kept its dynamics."


class TaskScore(NamedTuple):
    score: Score
    optimum_score: Score | None  # if simulated: the optimal policy's, on the same episodes
    notes: Notes


def score_on_task(
    policy: object,
    scenario: Scenario,
    env: ProblemLike | None = None,
    episodes: int | None = None,
    metrics: MetricsLike = None,
    constrained: bool = False,
) -> TaskScore:
    """Score `policy` in `env` if there is one, and else on the plain scenario."""
    scorer = Scorer(episodes, metrics=metrics, replay=env is not None)
    played = scorer(policy, scenario if env is None else env)
    sample, exact = _at_task_price(played, scenario), played.episodes is None
    reference = reference_for(Problem(scenario), None, DEFAULT_LIMITS)
    if env is None and played.regret is None:  # as after too short a warm-up, which its notes say
        reference = reference._replace(optimal_return=None, limits=None)

    optimum_score = None
    if not exact and reference.optimal_return is not None:
        best = solve_constrained(scenario) if constrained else optimum(scenario, DEFAULT_LIMITS)
        same_episodes = dataclasses.replace(scorer, episodes=played.episodes, metrics=False)
        beside = same_episodes(best.policy, Problem(scenario, rewards=played.problem.rewards))
        optimum_score = Score.of(beside)
        if not constrained:
            sample = sample._replace(reference_returns=_at_task_price(beside, scenario).returns)

    evaluation = compare(sample, reference, Problem(scenario), None, exact)
    measured = {"metrics": played.metrics, "metric_errors": played.metric_errors}
    score = Score.of(dataclasses.replace(evaluation, **measured))  # type: ignore[arg-type]
    if env is None or exact:
        return TaskScore(score, optimum_score, played.notes)

    # The episodes were given to the env, but they were drawn from the task's own distributions.
    method = [note for note in played.notes.method if note != GIVEN_EPISODES]
    if GIVEN_EPISODES not in played.notes.method and score.regret is not None:
        method.append(_TASK_ASSUMED)
    return TaskScore(score, optimum_score, Notes(played.notes.caveats, (*method, *reference.notes)))


def _at_task_price(evaluation: Evaluation, scenario: Scenario) -> Sample:
    sample = evaluation.sample
    assert sample is not None
    if (sample.slots != scenario.horizon).any():
        raise ValueError(f"The env's wrappers do not play episodes of {scenario.horizon} slots.")
    returns = reward(scenario.price, sample.throughput, sample.cost)
    return sample._replace(returns=returns, reference_returns=None, unsettled=False)
