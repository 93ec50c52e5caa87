"""Pairs a policy with its problem, to check that an exact score exists or to simulate one."""

import contextlib
from collections.abc import Iterator, Sequence

from crmac_baselines.metrics import Metrics
from crmac_baselines.policy import Policy
from crmac_baselines.scoring.evaluation import Evaluation
from crmac_baselines.scoring.exact import (
    raise_if_not_exact,
    require_quantised,
    require_within_limits,
)
from crmac_baselines.scoring.simulation import score_by_simulation
from crmac_baselines.solver.limits import Limits
from crmac_baselines.support.episodes import Episodes
from crmac_gym.envs.problem import Problem


class PolicyOnProblem:
    """A policy and a problem that are what they say they are.

    `interop` has a subclass for other people's objects, which tests them first. `caveats` go into
    the evaluation's note.
    """

    def __init__(self, policy: Policy, problem: Problem, caveats: Sequence[str] = ()) -> None:
        self.policy, self.problem, self.caveats = policy, problem, caveats

    def why_not_markov(self) -> str | None:
        """Why the policy's action is not a known function of the state, if it is not."""
        return self.policy.obstacle()

    @contextlib.contextmanager
    def checked_for_exact_score(self, limits: Limits, metrics: Metrics | None) -> Iterator[None]:
        """A context for exact methods. It raises `NotExactError` or `TooLargeError` instead."""
        require_quantised(self.problem)
        require_within_limits(self.policy, self.problem, limits, metrics)
        raise_if_not_exact(self.why_not_markov())
        yield

    def simulate(
        self, episodes: Episodes, seed: int, limits: Limits, metrics: Metrics | None
    ) -> Evaluation:
        return score_by_simulation(self.policy, self.problem, episodes, seed, limits, metrics)
