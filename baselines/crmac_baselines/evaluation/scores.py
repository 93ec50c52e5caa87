"""Scoring a policy, exactly or by simulation."""

import math
from dataclasses import dataclass, field
from typing import Any, NoReturn

from crmac_baselines.adapters.connecting import Connection, connect
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.adapters.wrappers import Obstacle
from crmac_baselines.bounds.bound import reference_bound
from crmac_baselines.playing.audit import audit
from crmac_baselines.playing.forward import carry_forward
from crmac_baselines.playing.simulation import Sample, play_batches, play_env
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, Size
from crmac_baselines.solver.priced import optimal_return
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.borrowing import borrowed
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
    `bound` and `share_of_bound`, which are worked out when first read. Where the env's dynamics
    are not ours, there is no bound either, and those two are NaN.
    """

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float
    episodes: int | None
    note: str = field(compare=False)
    problem: Problem = field(repr=False, compare=False)
    our_dynamics: bool = field(default=True, repr=False)

    @property
    def bound(self) -> float:
        if not self.our_dynamics:
            return math.nan
        return reference_bound(self.problem.scenario, self.problem.quantised).episode_return

    @property
    def share_of_bound(self) -> float:
        return share(self.episode_return, self.bound) if self.our_dynamics else math.nan


def evaluate(
    policy: Any,
    problem: ProblemLike | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> Evaluation:
    """Score a policy against the optimum: exactly, or on `episodes` simulated ones.

    `policy` has Stable-Baselines3's `predict`, or maps a batch of observations to a batch of
    actions. With `deterministic=False`, a Stable-Baselines3 model is scored as it samples.
    With no `problem`, the scenario is `default`. An env is only ever played as a copy.
    """
    if episodes is not None:
        episodes, seed = check_count("episodes", episodes), check_count("seed", seed, low=0)
    with borrowed(policy):
        connection = connect(policy, problem, deterministic)
        scenario, notes = connection.problem.scenario, list(connection.notes)
        if episodes is None:
            require_exact(connection, limits)
            throughput, cost = carry_forward(connection.policy, Tables(scenario))
            episode_return = float(reward(scenario.price, throughput, cost))
            slots, stderr, obstacle = float(scenario.horizon), 0.0, None
        else:
            sample, obstacle = _sample(connection, episodes, seed)
            throughput, cost, episode_return, slots = (float(sums.mean()) for sums in sample[:4])
            stderr, episodes = sample.stderr, len(sample.returns)
    ours, optimum = obstacle is None or not obstacle.changes_dynamics, None
    if obstacle and not ours:
        notes.append(f"The env was played as it is, and has no known optimum: {obstacle.reason}.")
    elif has_optimum(connection.problem, limits):
        optimum = optimal_return(scenario, limits)
    else:
        notes.append(NO_OPTIMUM)
    return Evaluation(
        episode_return=episode_return,
        throughput=throughput / slots,
        interference=cost / slots,
        regret=None if optimum is None else optimum - episode_return,
        share_of_optimum=None if optimum is None else share(episode_return, optimum),
        stderr=stderr,
        episodes=episodes,
        note=" ".join(notes),
        problem=connection.problem,
        our_dynamics=ours,
    )


def _sample(connection: Connection, episodes: int, seed: int) -> tuple[Sample, Obstacle | None]:
    """Play in fast batches if those can stand in for the env, and else the env itself."""
    obstacle = connection.obstacle
    if obstacle is None and connection.env_given:
        obstacle = audit(connection, _answers_are_fixed(connection))
    if obstacle is None and _suits_batches(connection):
        return play_batches(connection.policy, connection.problem, episodes, seed), None
    return play_env(connection, episodes, seed), obstacle


def _answers_are_fixed(connection: Connection) -> bool:
    return _suits_batches(connection) and connection.policy.obstacle() is None


def _suits_batches(connection: Connection) -> bool:
    """Whether the policy plays a batch of any size as it would play the env's own rows."""
    policy = connection.policy
    if not isinstance(policy, ForeignPolicy):
        return True
    try:
        conduct = policy.conduct()
    except Exception:
        if connection.env_given:  # it may be built for that env's rows; if not, it fails there too
            return False
        raise
    if conduct.random or conduct.recurrent:
        return not connection.reaches_env
    return conduct.inconsistency is None


def has_optimum(problem: Problem, limits: Limits) -> bool:
    return problem.quantised and limits.allow(Size(problem.scenario).solving())


def require_exact(connection: Connection, limits: Limits) -> None:
    """Raise, with the cause, unless an exact score exists and an audit bears it out."""
    policy, problem = connection.policy, connection.problem
    if not problem.quantised:
        _refuse("the env is not quantised")
    if obstacle := connection.obstacle:
        _refuse(obstacle.reason)
    estimate = Size(problem.scenario).evaluating(policy.ignores_channel, policy.randomised)
    limits.require("An exact evaluation", estimate)
    if reason := policy.obstacle():
        _refuse(reason)
    if obstacle := audit(connection, with_actions=True):
        _refuse(obstacle.reason)


def _refuse(reason: str) -> NoReturn:
    raise NotExactError(f"No exact score exists, as {reason}. Pass episodes=... to simulate.")


def share(episode_return: float, best: float) -> float:
    """Their ratio. If the best is 0, it is 1 for a policy that loses nothing, and else NaN."""
    if best > 0:
        return episode_return / best
    return 1.0 if episode_return >= 0 else math.nan
