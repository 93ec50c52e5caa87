"""Makes a Markov policy's exact `Evaluation` from the sums that `solver.forward` carries."""

import numpy as np

from crmac_baselines.metrics import Metrics
from crmac_baselines.policy import SIMULATE_INSTEAD, NotExactError, Policy
from crmac_baselines.scoring.evaluation import Evaluation, compare
from crmac_baselines.scoring.reference import reference_for
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.solver.forward.metric_sums import with_metrics
from crmac_baselines.solver.forward.totals import exact_sums, exact_totals
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.size import Size
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward


def score_exactly(
    policy: Policy, problem: Problem, limits: Limits, metrics: Metrics | None
) -> Evaluation:
    """The expected sums of an episode, compared with the optimum.

    The caller has checked that an exact score exists: see `PolicyOnProblem`.
    """
    scenario = problem.scenario
    if metrics:
        (throughput, cost), metric_sums = exact_sums(policy, scenario, metrics)
    else:
        (throughput, cost), metric_sums = exact_totals(policy, scenario), np.empty(0)
    expected = Sample(
        throughput=np.array([throughput]),
        cost=np.array([cost]),
        returns=np.array([reward(scenario.price, throughput, cost)]),
        slots=np.array([float(scenario.horizon)]),
        groups=np.zeros(1, np.int64),
        measured=metric_sums[:, None],
    )
    return compare(expected, reference_for(problem, None, limits), problem, metrics, exact=True)


def require_quantised(problem: Problem) -> None:
    if not problem.quantised:
        raise_if_not_exact("the env is not quantised")


def require_within_limits(
    policy: Policy, problem: Problem, limits: Limits, metrics: Metrics | None
) -> None:
    estimate = Size(problem.scenario).evaluating(policy.ignores_channel, policy.randomised)
    if metrics:
        estimate = with_metrics(estimate, metrics, problem.scenario)
    limits.require("An exact evaluation", estimate, SIMULATE_INSTEAD)


def raise_if_not_exact(reason: str | None) -> None:
    """Raise `NotExactError` if there is a reason to."""
    if reason:
        raise NotExactError(f"No exact score exists, as {reason}. {SIMULATE_INSTEAD}")
