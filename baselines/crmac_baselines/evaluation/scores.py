"""Scoring a policy, exactly or by simulation."""

import math
from dataclasses import dataclass, field
from typing import Any

from crmac_baselines.adapters.connecting import connect
from crmac_baselines.bounds.bound import reference_bound
from crmac_baselines.playing.forward import carry_forward
from crmac_baselines.playing.simulation import simulate, standard_error
from crmac_baselines.policy import Policy
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, Size
from crmac_baselines.solver.priced import optimal_return
from crmac_baselines.solver.tables import Tables
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym.problem import Problem
from crmac_gym.rules import reward
from crmac_gym.support.inputs import check_count

NO_OPTIMUM = "No exact optimum exists for this problem, so scores are set against an upper bound."


class NotExactError(ValueError):
    """This policy or env can be scored only by simulation."""


@dataclass(frozen=True)
class Evaluation:
    """A policy's expected return, and its mean throughput and interference per slot.

    `stderr` is the return's, and is 0 when `episodes` is None: the figures are then exact. Where
    no exact optimum exists, `regret` and `share_of_optimum` are None and `note` says so; use
    `bound` and `share_of_bound`, which are worked out when first read.
    """

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float
    episodes: int | None
    note: str
    problem: Problem = field(repr=False, compare=False)

    @property
    def bound(self) -> float:
        return reference_bound(self.problem.scenario, self.problem.quantised).episode_return

    @property
    def share_of_bound(self) -> float:
        return share(self.episode_return, self.bound)


def evaluate(
    policy: Any,
    problem: ProblemLike = "default",
    *,
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> Evaluation:
    """Score a policy against the optimum: exactly, or on `episodes` simulated ones.

    `policy` has Stable-Baselines3's `predict`, or maps a batch of observations to a batch of
    actions. With `deterministic=False`, a Stable-Baselines3 model is scored as it samples.
    """
    agent, resolved = connect(policy, problem, deterministic)
    scenario = resolved.scenario
    if episodes is None:
        require_exact(agent, resolved, limits)
        throughput, cost = carry_forward(agent, Tables(scenario))
        stderr = 0.0
    else:
        episodes = check_count("episodes", episodes)
        totals = simulate(agent, resolved, episodes, check_count("seed", seed, low=0))
        throughput, cost = totals.mean(axis=1).tolist()
        stderr = standard_error(reward(scenario.price, *totals))
    episode_return = float(reward(scenario.price, throughput, cost))
    optimum = optimal_return(scenario, limits) if has_optimum(resolved, limits) else None
    return Evaluation(
        episode_return=episode_return,
        throughput=throughput / scenario.horizon,
        interference=cost / scenario.horizon,
        regret=None if optimum is None else optimum - episode_return,
        share_of_optimum=None if optimum is None else share(episode_return, optimum),
        stderr=stderr,
        episodes=episodes,
        note=NO_OPTIMUM if optimum is None else "",
        problem=resolved,
    )


def has_optimum(problem: Problem, limits: Limits) -> bool:
    return problem.quantised and limits.allow(Size(problem.scenario).solving())


def require_exact(policy: Policy, problem: Problem, limits: Limits) -> None:
    """Raise, with the cause, unless the policy can be scored exactly."""
    if problem.quantised:
        estimate = Size(problem.scenario).evaluating(policy.ignores_channel, policy.randomised)
        limits.require("An exact evaluation", estimate)
    obstacle = policy.obstacle() if problem.quantised else "the env is not quantised"
    if obstacle:
        raise NotExactError(f"No exact score exists, as {obstacle}. Pass episodes=... to simulate.")


def share(episode_return: float, best: float) -> float:
    """Their ratio. If the best is 0, it is 1 for a policy that loses nothing, and else NaN."""
    if best > 0:
        return episode_return / best
    return 1.0 if episode_return >= 0 else math.nan
