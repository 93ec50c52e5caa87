"""Scoring a policy, exactly or by simulation."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from crmac_baselines.adapters.connecting import Connection, connect
from crmac_baselines.adapters.foreign_policy import ForeignPolicy
from crmac_baselines.bounds.bound import reference_bound
from crmac_baselines.playing.audit import audit
from crmac_baselines.playing.episodes import Episodes, read_episodes
from crmac_baselines.playing.simulation import play_batches, play_env
from crmac_baselines.policy import NotExactError, Policy
from crmac_baselines.solver.forward import exact_totals
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, NotExtendedError, Size
from crmac_baselines.solver.priced import has_optimum, optimal_bracket, optimum
from crmac_baselines.support.borrowing import borrowed
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym import Episode
from crmac_gym.problem import Problem
from crmac_gym.rules import reward
from crmac_gym.support.inputs import check_count

NO_OPTIMUM = "No exact optimum exists for this problem, so scores are set against an upper bound."
_PAIRED = "The controller played the same episodes, and regret_stderr is the difference's error."
_GIVEN = "Given episodes need not follow the scenario's laws, so they have no known optimum."
_UNSETTLED = (
    "The batteries were still drifting after the warm-up, so these are not the long-run means that "
    "the optimum is for."
)
_UNBROKEN = "The runs were unbroken: the policy's state was not reset every `horizon` slots."
_UNCONVERGED = "The optimum did not converge within the limit on work, so there is no regret."
_NO_WARM_UP = (
    "The env was played as it is, with no warm-up, so these are not the long-run means that the "
    "optimum is for."
)


@dataclass(frozen=True)
class Evaluation:
    """A policy's expected return, and its mean throughput and interference per slot.

    `stderr` is the return's, and is 0 when `episodes` is None: the figures are then exact. Where
    no exact optimum exists, `regret` and `share_of_optimum` are None and `note` says so; use
    `bound` and `share_of_bound`, which are worked out when first read. Where the env's dynamics
    are not ours, or no bound covers the scenario, those two are NaN.

    `regret_stderr` is `stderr`, except with a hidden PU. A simulated regret is then the mean
    shortfall against the belief controller on the same episodes, which has a smaller error.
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
    regret_stderr: float = field(default=0.0, repr=False)

    @property
    def bound(self) -> float:
        if self.our_dynamics:
            with contextlib.suppress(NotExtendedError):
                return reference_bound(self.problem.scenario, self.problem.quantised).episode_return
        return math.nan

    @property
    def share_of_bound(self) -> float:
        return share(self.episode_return, self.bound)


def evaluate(
    policy: Any,
    problem: ProblemLike | None = None,
    *,
    episodes: int | Sequence[Episode] | None = None,
    seed: int = 0,
    deterministic: bool = True,
    limits: Limits = DEFAULT_LIMITS,
) -> Evaluation:
    """Score a policy against the optimum: exactly, or on `episodes`, a number or a list.

    `policy` has Stable-Baselines3's `predict`, or maps a batch of observations to a batch of
    actions. With `deterministic=False`, a Stable-Baselines3 model is scored as it samples.
    With no `problem`, the scenario is `default`. An env is only ever played as a copy.
    """
    with borrowed(policy):
        connection = connect(policy, problem, deterministic)
        if (asked := read_episodes(episodes, connection.problem.scenario)) is not None:
            return _simulated(connection, asked, check_count("seed", seed, low=0), limits)
        require_exact(connection, limits)
        scenario = connection.problem.scenario
        throughput, cost = exact_totals(connection.policy, scenario)
    earned = float(reward(scenario.price, throughput, cost))
    return _scored(connection, (throughput, cost, earned, scenario.horizon), limits)


def _scored(
    connection: Connection, means: Sequence[float], limits: Limits, unlike: str = ""
) -> Evaluation:
    """From an episode's mean throughput, cost, return and slots, as if they were exact.

    `unlike` says why what was played cannot be set against the scenario's optimum, if so.
    """
    (throughput, cost, earned, slots), problem = means, connection.problem
    best, note = None, unlike or NO_OPTIMUM
    if not unlike and has_optimum(problem, limits):
        note = _UNCONVERGED
        if bracket := optimal_bracket(problem.scenario, limits):
            best, note = bracket[0], bracket_note(*bracket) if problem.scenario.pu_hidden else ""
    return Evaluation(
        episode_return=earned,
        throughput=throughput / slots,
        interference=cost / slots,
        regret=None if best is None else best - earned,
        share_of_optimum=None if best is None else share(earned, best),
        stderr=0.0,
        episodes=None,
        note=" ".join(filter(None, [*connection.notes, note])),
        problem=problem,
        our_dynamics=not unlike,
    )


def _simulated(connection: Connection, episodes: Episodes, seed: int, limits: Limits) -> Evaluation:
    """Play in fast batches if those can stand in for the env, and else the env itself."""
    problem, obstacle = connection.problem, connection.obstacle
    if obstacle is None and connection.env_given:
        obstacle = audit(connection, _answers_are_fixed(connection))
    batched, unlike = obstacle is None and _suits_batches(connection), ""
    if obstacle and obstacle.changes_dynamics:
        unlike = f"The env was played as it is, and has no known optimum: {obstacle.reason}."
    elif not isinstance(episodes, int):
        unlike = _GIVEN
    elif problem.scenario.continuing and not batched:
        unlike = _NO_WARM_UP
    paired = not unlike and problem.scenario.pu_hidden and has_optimum(problem, limits)
    controller = optimum(problem.scenario, limits) if paired else None
    played = episodes, seed, controller.policy if controller else None
    sample = (
        play_batches(connection.policy, problem, *played)
        if batched
        else play_env(connection, *played)
    )
    unlike = _UNSETTLED if sample.unsettled else unlike
    score = _scored(connection, [float(sums.mean()) for sums in sample[:4]], limits, unlike)
    errors: dict[str, Any] = {"stderr": sample.stderr, "regret_stderr": sample.stderr}
    if problem.scenario.continuing and not unlike and _is_recurrent(connection.policy):
        errors["note"] = f"{score.note} {_UNBROKEN}".strip()
    if controller and sample.yardstick is not None:
        losses, best = sample.yardstick - sample.returns, controller.episode_return
        regret = float(losses.mean())
        errors |= {"regret": regret, "share_of_optimum": share(best - regret, best)}
        errors |= {"regret_stderr": sample.stderr_of(losses), "note": f"{score.note} {_PAIRED}"}
    return dataclasses.replace(score, episodes=len(sample.returns), **errors)


def _is_recurrent(policy: Policy) -> bool:
    return isinstance(policy, ForeignPolicy) and policy.conduct().recurrent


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
    unaudited = conduct.random or conduct.recurrent
    return conduct.suits_batches and not (unaudited and connection.reaches_env)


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


def bracket_note(controller: float, ceiling: float) -> str:
    return (
        f"The PU is hidden: the optimum lies between {controller:.4f} and {ceiling:.4f}, and "
        "regret is against the first, the belief controller's return."
    )


def share(episode_return: float, best: float) -> float:
    """Their ratio. If the best is 0, it is 1 for a policy that loses nothing, and else NaN."""
    if best > 0 or math.isnan(best):
        return episode_return / best
    return 1.0 if episode_return >= 0 else math.nan
