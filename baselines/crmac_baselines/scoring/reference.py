"""Finds the optimal return that a score is compared with, or says why there is none."""

from typing import NamedTuple

from crmac_baselines.bounds.penalised.estimate import beyond_penalties
from crmac_baselines.policy import Policy
from crmac_baselines.solver.limits import Limits
from crmac_baselines.solver.optima.unconstrained import has_optimum, optimal_figures, optimum
from crmac_baselines.solver.refusals import beyond_relaxation
from crmac_baselines.solver.tables.separability import general_fields
from crmac_baselines.support.episodes import Episodes
from crmac_gym.envs.problem import Problem

NO_OPTIMUM = "No exact optimum exists for this problem, so scores are set against an upper bound."
GIVEN_EPISODES = (
    "Given episodes need not follow the scenario's distributions, so they have no known optimum."
)
_PAIRED = "The controller played the same episodes, and regret_stderr is the difference's error."
_NO_RELAXATION = "The relaxation does not cover {}, so `bound` is NaN unless the exact bound fits."
_USE_PENALISED = ' noncausal_bound(problem, method="penalised") covers this problem.'


class ReferenceScore(NamedTuple):
    """What a score is compared with."""

    notes: tuple[str, ...] = ()
    optimal_return: float | None = None
    policy: Policy | None = None  # if set, it plays the same episodes as the scored policy
    our_dynamics: bool = True  # if not, no upper bound holds either
    limits: Limits | None = None  # within which the optimum was found
    optimal_interference: float | None = None


def reference_for(problem: Problem, episodes: Episodes | None, limits: Limits) -> ReferenceScore:
    """The reference for a score on `episodes`, or for an exact score if that is None."""
    scenario = problem.scenario
    if isinstance(episodes, tuple):
        return no_reference(GIVEN_EPISODES)
    if not has_optimum(problem, limits):
        if general := general_fields(scenario):
            return ReferenceScore((no_optimum_or_bound(problem, general),))
        return ReferenceScore(notes_on_default_bound(problem))

    figures = optimal_figures(scenario, limits)
    if isinstance(figures, str):
        return ReferenceScore((figures,))
    optimal_return, upper_bound, interference = figures
    known = ReferenceScore((), optimal_return, limits=limits, optimal_interference=interference)
    if not scenario.pu_hidden:
        return known

    note = hidden_pu_note(optimal_return, upper_bound)
    if episodes is None:
        return known._replace(notes=(note,))
    return known._replace(notes=(note, _PAIRED), policy=optimum(scenario, limits).policy)


def notes_on_default_bound(problem: Problem) -> tuple[str, ...]:
    """For a problem with no exact optimum: what an evaluation's `bound` is."""
    if not (uncovered := beyond_relaxation(problem)):
        return (NO_OPTIMUM,)
    instead = _USE_PENALISED if problem.quantised and not beyond_penalties(problem) else ""
    return NO_OPTIMUM, _NO_RELAXATION.format(", ".join(uncovered)) + instead


def no_reference(reason: str) -> ReferenceScore:
    """For play that need not follow the model, where neither the optimum nor a bound applies."""
    return ReferenceScore((reason,), our_dynamics=False)


def no_optimum_or_bound(problem: Problem, fields: tuple[str, ...]) -> str:
    """The note for a scenario of the general case that has no exact optimum."""
    cause = "It is too large to solve within the limits"
    if problem.scenario.pu_hidden or not problem.quantised:
        cause = "Its PU is hidden" if problem.quantised else "It is not quantised"
    return (
        f"This problem has no known optimum or regret. {cause}, and no upper bound covers its "
        f"{', '.join(fields)}."
    )


def hidden_pu_note(controller_return: float, upper_bound: float) -> str:
    return (
        f"The PU is hidden: the optimum lies between {controller_return:.5g} and "
        f"{upper_bound:.5g}, and regret is against the first, the belief controller's return."
    )
