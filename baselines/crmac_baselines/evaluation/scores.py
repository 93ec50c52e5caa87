"""Scoring a policy, exactly or by simulation."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crmac_baselines.adapters.connecting import Connection, connected
from crmac_baselines.bounds.bound import reference_bound
from crmac_baselines.evaluation.plan import Way, make_plan, no_yardstick
from crmac_baselines.metrics import Figures, Metrics, MetricsLike
from crmac_baselines.playing.simulation import Sample, Series, play_batches, play_env
from crmac_baselines.solver.forward import exact_sums, exact_totals
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, NotExtendedError
from crmac_baselines.support.episodes import read_episodes
from crmac_baselines.support.holdings import holdings
from crmac_baselines.support.seeding import seeded
from crmac_baselines.unwrapping import ProblemLike
from crmac_gym import Episode
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.support.inputs import check_count

_UNSETTLED = (
    "The batteries were still drifting after the warm-up, so these are not the long-run means that "
    "the optimum is for."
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

    `metrics` is empty unless they were asked for, and `metric_errors` has their standard errors.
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
    metrics: Figures = field(default_factory=dict, repr=False, compare=False)
    metric_errors: Figures = field(default_factory=dict, repr=False, compare=False)
    sample: Any = field(default=None, repr=False, compare=False)  # each episode's sums; internal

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
    metrics: MetricsLike = False,
) -> Evaluation:
    """Score a policy against the optimum: exactly, or on `episodes`, a number or a list.

    `policy` has Stable-Baselines3's `predict`, or maps a batch of observations to a batch of
    actions. With `deterministic=False`, a Stable-Baselines3 model is scored as it samples.
    With no `problem`, the scenario is `default`. An env is only ever played as a copy.
    `metrics=True` adds collisions, detection, rates, energy and the like, and a mapping from names
    to formulas adds those as well.
    """
    with connected(policy, problem, deterministic) as connection:
        asked = read_episodes(episodes, connection.problem.scenario)
        seed = 0 if asked is None else check_count("seed", seed, low=0)
        measures = Metrics.asked(metrics, connection.problem.scenario)
        plan = make_plan(connection, asked, limits, measures)
        connection.put_back()
        if asked is None:
            sample = _exact(connection, measures)
            plan.confirm()
        else:
            series = Series(asked, seed, measures, plan.yardstick.controller, plan.shared_coins)
            sample = _simulated(connection, series, plan.way)
    yardstick = no_yardstick(_UNSETTLED) if sample.unsettled else plan.yardstick
    throughput, cost, earned, slots = (float(sums.mean()) for sums in sample[:4])
    stderr_of = None if plan.way is Way.EXACT else sample.stderr_of
    stderr = regret_stderr = stderr_of(sample.returns) if stderr_of else 0.0
    figures, errors = measures.figures(sample.measured, stderr_of) if measures else ({}, {})
    best, level = yardstick.optimum, earned
    if best is not None and sample.yardstick is not None:
        losses = sample.yardstick - sample.returns
        level, regret_stderr = best - float(losses.mean()), sample.stderr_of(losses)
    return Evaluation(
        episode_return=earned,
        throughput=throughput / slots,
        interference=cost / slots,
        regret=None if best is None else best - level,
        share_of_optimum=None if best is None else share(level, best),
        stderr=stderr,
        episodes=None if plan.way is Way.EXACT else len(sample.returns),
        note=" ".join([*connection.notes, *yardstick.notes, *(measures.notes if measures else ())]),
        problem=connection.problem,
        our_dynamics=yardstick.our_dynamics,
        regret_stderr=regret_stderr,
        metrics=figures,
        metric_errors=errors,
        sample=sample,
    )


def _exact(connection: Connection, metrics: Metrics | None) -> Sample:
    """As one episode that earns the mean."""
    policy, scenario = connection.policy, connection.problem.scenario
    if metrics:
        totals, measured = exact_sums(policy, scenario, metrics)
    else:
        totals, measured = exact_totals(policy, scenario), np.empty(0)
    sums = np.array([*totals, reward(scenario.price, *totals), scenario.horizon])
    throughput, cost, earned, slots = sums[:, None]
    return Sample(throughput, cost, earned, slots, np.zeros(1, np.int64), measured[:, None])


def _simulated(connection: Connection, series: Series, way: Way) -> Sample:
    if way is not Way.BATCHES:
        return play_env(connection, series, side_by_side=way is Way.COPIES)
    with seeded(holdings(connection.asker.model), series.seed):
        return play_batches(connection.policy, connection.problem, series)


def share(episode_return: float, best: float) -> float:
    """Their ratio. Unless the best is above 0, it is 1 for a policy that loses nothing, or NaN."""
    if best > 0 or math.isnan(best):
        return episode_return / best
    return 1.0 if episode_return >= best + 1e-9 * best else math.nan
