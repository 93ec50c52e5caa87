"""The result of scoring a policy, and how it follows from a sample and the optimum."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from crmac_baselines.bounds.bound import reference_bound
from crmac_baselines.metrics import Figures, Metrics
from crmac_baselines.scoring.reference import ReferenceScore, no_reference
from crmac_baselines.scoring.sample import Sample
from crmac_baselines.scoring.under_limit import (
    ConstrainedReference,
    constrained_reference,
    is_constrained,
    is_over,
)
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.refusals import NotExtendedError
from crmac_gym.envs.problem import Problem

_UNSETTLED = (
    "The batteries, queues or variables were still drifting after the warm-up, so these are not "
    "the long-run means that the optimum is for."
)
_CUT_SHORT = (
    "The batteries, queues or variables are so large that the warm-up may be too short. Unless "
    "they stay near empty or near full, these are not the long-run means."
)
_RARE_COST = (
    "Few episodes or none had any interference, so its mean and the standard errors may be "
    'much too low. Simulate more episodes, or in Python pass an env with rewards="expected".'
)
_FEW_COSTLY_EPISODES = 20
SIMULATED_UNDER_LIMIT = "Simulated figures are estimates, and near the limit a share runs low."
CONSTRAINED = (
    "There is no price and the limit binds, so this is the constrained problem. The regret and the "
    "share of the optimum are against an optimum that ignores the limit. If no limit is meant, "
    "raise interference_limit."
)


class Notes(NamedTuple):
    """The parts of an evaluation's `note`."""

    caveats: tuple[str, ...] = ()  # how the figures may differ from what the user meant to score
    method: tuple[str, ...] = ()  # how the score was obtained, and what it is compared with
    headline: tuple[str, ...] = ()  # which figures to read first; a table puts those first instead

    def __str__(self) -> str:
        return " ".join([*self.headline, *self.caveats, *self.method])


@dataclass(frozen=True)
class Evaluation:
    """A policy's score.

    Attributes:
        episode_return: The expected sum of an episode's rewards.
        throughput: The mean throughput per slot.
        interference: The mean cost per slot.
        regret: The optimal return less this one. It is None where no optimum is known, and `note`
            then says why; use `bound` and `share_of_bound` there.
        share_of_optimum: The return over the optimal one, or None where `regret` is.
        stderr: The standard error of the return, which is 0 for an exact score.
        throughput_stderr: The standard error of the throughput, likewise.
        interference_stderr: The standard error of the interference, likewise.
        episodes: The number of simulated episodes, or None for an exact score.
        note: What a reader of these figures should know. It is often empty.
        problem: The scenario and the spaces that the policy was scored in.
        our_dynamics: Whether play followed the model, so that an upper bound applies.
        regret_stderr: The same as `stderr`, except with a hidden PU. A simulated regret is then
            the mean shortfall against the belief controller on the same episodes, which has a
            smaller error.
        metrics: The metrics that were asked for, by name.
        metric_errors: Their standard errors.
        sample: Each episode's sums. This is internal.
        notes: `note` in its parts. This is internal.
        constrained: Whether the problem has no price and a limit that binds. The figures to read
            are then `constrained_share` and `cost_over_limit`.
        limits: Those within which the optimum was found, if it was. This is internal.
    """

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float
    throughput_stderr: float = field(default=0.0, kw_only=True, compare=False)
    interference_stderr: float = field(default=0.0, kw_only=True, compare=False)
    episodes: int | None
    note: str = field(compare=False)
    problem: Problem = field(repr=False, compare=False)
    our_dynamics: bool = field(default=True, repr=False)
    regret_stderr: float = field(default=0.0, repr=False)
    metrics: Figures = field(default_factory=dict, repr=False, compare=False)
    metric_errors: Figures = field(default_factory=dict, repr=False, compare=False)
    sample: Sample | None = field(default=None, repr=False, compare=False)
    notes: Notes = field(default=Notes(), repr=False, compare=False)
    constrained: bool = field(default=False, repr=False, compare=False)
    limits: Limits | None = field(default=None, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks two errors, which must not read as those of an exact score."""
        unknown = math.nan if state["episodes"] else 0.0
        vars(self).update({"throughput_stderr": unknown, "interference_stderr": unknown} | state)

    @property
    def cost_over_limit(self) -> float:
        """The interference divided by its limit. It is at most 1 if the policy keeps the limit.

        At a limit of 0, it is 0 or infinite.
        """
        if limit := self.problem.scenario.interference_limit:
            ratio = self.interference / limit
            return ratio if is_over(self.interference, limit) else min(ratio, 1.0)
        best = self._constrained_reference if self.interference > 0 else None
        least_cost = best.cheapest[1] if best else 0.0
        return math.inf if is_over(self.interference, limit, least_cost) else 0.0

    @property
    def constrained_share(self) -> float | None:
        """The throughput within the limit, over that of the constrained optimum.

        A policy over the limit counts as playing in just so many episodes as keep it, and as
        spending the least cost in the others. The price plays no part. The optimum is worked out
        when first needed, and the share is None where that is not known.
        """
        if (best := self._constrained_reference) is None:
            return None
        if best.throughput <= 0 and self.episodes:  # noise cannot show that a policy loses nothing
            return math.nan
        return share(best.earned(self.throughput, self.interference), best.throughput)

    @property
    def constrained_regret(self) -> float | None:
        """The constrained optimum's throughput per slot, less the one in `constrained_share`."""
        if (best := self._constrained_reference) is None:
            return None
        return best.throughput - best.earned(self.throughput, self.interference)

    @property
    def _constrained_reference(self) -> ConstrainedReference | None:
        return constrained_reference(self.problem.scenario, self.limits) if self.limits else None

    @property
    def bound(self) -> float:
        """The non-causal upper bound, worked out when first read. It is NaN where none applies."""
        if self.our_dynamics:
            with contextlib.suppress(NotExtendedError):
                return reference_bound(self.problem.scenario, self.problem.quantised).episode_return
        return math.nan

    @property
    def share_of_bound(self) -> float:
        """The return over `bound`."""
        return share(self.episode_return, self.bound)


def compare(
    sample: Sample,
    reference: ReferenceScore,
    problem: Problem,
    metrics: Metrics | None,
    exact: bool,
) -> Evaluation:
    """Average a policy's sample, and compare its return with the reference."""
    if sample.unsettled:
        reference = no_reference(_UNSETTLED)
    episode_return = float(sample.returns.mean())
    stderr = regret_stderr = 0.0 if exact else sample.stderr_of(sample.returns)

    regret = share_of_optimum = None
    if (best := reference.optimal_return) is not None:
        estimate = episode_return
        if sample.reference_returns is not None:  # the luck that both policies shared cancels out
            shortfalls = sample.reference_returns - sample.returns
            estimate, regret_stderr = best - float(shortfalls.mean()), sample.stderr_of(shortfalls)
        regret, share_of_optimum = best - estimate, share(estimate, best)
        if best <= 0 and regret_stderr > 0:  # noise cannot show that a policy loses nothing
            share_of_optimum = math.nan

    means: Figures = {}
    errors: Figures = {}
    if metrics:
        means, errors = metrics.figures(sample.measured, None if exact else sample.stderr_of)
    caveats = metrics.notes_on(means) if metrics else ()
    if sample.cut_short and not sample.unsettled:
        caveats = (*caveats, _CUT_SHORT)
    on_cost = _note_on_rare_cost(sample, problem) if reference.our_dynamics and not exact else ()
    notes = Notes(caveats, (*on_cost, *reference.notes))
    evaluation = Evaluation(
        episode_return=episode_return,
        throughput=sample.per_slot(sample.throughput),
        interference=sample.per_slot(sample.cost),
        regret=regret,
        share_of_optimum=share_of_optimum,
        stderr=stderr,
        throughput_stderr=0.0 if exact else sample.stderr_per_slot(sample.throughput),
        interference_stderr=0.0 if exact else sample.stderr_per_slot(sample.cost),
        episodes=None if exact else len(sample.returns),
        note=str(notes),
        problem=problem,
        our_dynamics=reference.our_dynamics,
        regret_stderr=regret_stderr,
        metrics=means,
        metric_errors=errors,
        sample=sample,
        notes=notes,
        limits=reference.limits,
    )
    # Where the optimum is not known, a policy that is over the limit shows that it matters.
    unlimited = reference.optimal_interference
    interference = evaluation.interference if unlimited is None else unlimited
    if not is_constrained(problem.scenario, interference):
        return evaluation
    notes = notes._replace(headline=_headline(evaluation))
    return dataclasses.replace(evaluation, constrained=True, note=str(notes), notes=notes)


def _note_on_rare_cost(sample: Sample, problem: Problem) -> tuple[str, ...]:
    """A standard error cannot show collisions that the sample has not met."""
    sends = np.ptp(sample.throughput) > 0
    may_collide = sends and problem.scenario.pu_activity > 0 and problem.rewards == "sampled"
    is_rare = np.count_nonzero(sample.cost) < min(_FEW_COSTLY_EPISODES, len(sample.cost) // 10)
    return (_RARE_COST,) if may_collide and is_rare else ()


def _headline(evaluation: Evaluation) -> tuple[str, ...]:
    scenario = evaluation.problem.scenario
    lead = f"Read cost_over_limit, which is {evaluation.cost_over_limit:.3g}"
    if evaluation.episodes and scenario.interference_limit:
        lead += f" ± {evaluation.interference_stderr / scenario.interference_limit:.2g}"
    if evaluation.limits is None or scenario.pu_hidden:
        return f"{lead}.", CONSTRAINED
    lead += ", and constrained_share."
    return (
        (lead, SIMULATED_UNDER_LIMIT, CONSTRAINED) if evaluation.episodes else (lead, CONSTRAINED)
    )


def with_notes(
    evaluation: Evaluation, caveats: Sequence[str] = (), method: Sequence[str] = ()
) -> Evaluation:
    """A copy with further notes in front of its own."""
    own = evaluation.notes
    notes = own._replace(caveats=(*caveats, *own.caveats), method=(*method, *own.method))
    return dataclasses.replace(evaluation, note=str(notes), notes=notes)


def share(episode_return: float, best: float) -> float:
    """Their ratio. Unless the best is above 0, it is 1 for a policy that loses nothing, or NaN."""
    if best > 0 or math.isnan(best):
        return episode_return / best
    return 1.0 if episode_return >= best + 1e-9 * best else math.nan
