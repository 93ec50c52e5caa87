"""Estimates the non-causal upper bound, as a mean over sampled episodes."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from crmac_baselines.bounds.penalised.estimate import beyond_penalties, penalised_bound
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.optima.foresight import foresee, foresight_tables
from crmac_baselines.solver.refusals import (
    NotExtendedError,
    beyond_relaxation,
    refuse_general_case,
)
from crmac_baselines.solver.size import Size
from crmac_baselines.support.episodes import Episodes, count_of, episode_batches, standard_error
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import in_threads, thread_count
from crmac_gym import Scenario, ScenarioWarning
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count, choose

_DEFAULT_EPISODES = {"exact": 2000, "relaxed": 100, "penalised": 100}
_TITLES = {
    "exact": "The exact non-causal bound",
    "relaxed": "The relaxation",
    "penalised": "The penalised bound",
}
_USUAL_HORIZON, _FEWEST_EPISODES = 20, 20
_OWN_PU = (
    "The bound averages over the scenario's PU, not over these episodes' own pu_active. To see "
    "what foresight earns on them, evaluate the 'noncausal' policy."
)


@dataclass(frozen=True)
class Bound:
    """An upper bound on the optimal return.

    Attributes:
        episode_return: The bound, as a mean over episodes.
        stderr: Its standard error.
        throughput: The bound for the constrained problem: `episode_return` per slot plus price ×
            limit. It holds at any price, and is tightest near the shadow price.
        episodes: The number of episodes.
        method: `"exact"`, `"relaxed"` or `"penalised"`.
    """

    episode_return: float
    stderr: float
    throughput: float
    episodes: int
    method: str


def estimate_bound(
    problem: Problem,
    episodes: Episodes | None = None,
    seed: int = 0,
    method: str = "auto",
    limits: Limits = DEFAULT_LIMITS,
) -> Bound:
    """The mean, over episodes, of the most that a controller could earn if it knew each one."""
    scenario, method = problem.scenario, choose("method", method, ("auto", *_DEFAULT_EPISODES))
    refuse_general_case("The non-causal bound", scenario)
    given = episodes or problem.episodes or None
    count = len(given) if isinstance(given, tuple) else given
    listed = given if isinstance(given, tuple) else problem.episodes
    usual = Size(scenario).foreseeing(count or _usual_episodes("exact", scenario))
    exact_fits = problem.quantised and limits.allow(usual)
    if method == "auto":
        method = "exact" if exact_fits else "relaxed"
    _refuse_uncovered(method, problem, bool(listed), exact_fits)
    if method == "exact":
        limits.require(_TITLES[method], usual)
    if not all(episode.pu_drawn for episode in listed):
        warnings.warn(_OWN_PU, ScenarioWarning, stacklevel=3)
    count, seed = count or _usual_episodes(method, scenario), check_count("seed", seed, low=0)
    plain = dataclasses.replace(problem, rewards="sampled")
    if method == "penalised":
        mean, stderr = penalised_bound(plain, count, seed, limits)
    else:
        best_start = scenario.continuing and not listed
        mean, stderr = _mean_optimum(plain, given or count, seed, method, best_start)
    throughput = mean / scenario.horizon + scenario.price * scenario.interference_limit
    return Bound(mean, stderr, throughput, count, method)


@lru_cache(maxsize=64)
def reference_bound(scenario: Scenario, quantised: bool) -> Bound:
    """The bound that scores are set against, remembered."""
    return estimate_bound(Problem(scenario, quantised=quantised))


def _refuse_uncovered(method: str, problem: Problem, replayed: bool, exact_fits: bool) -> None:
    """Name what the method does not cover, and the methods that do."""
    off_grid = [] if problem.quantised else ["an env with quantised = False"]
    # A penalty has mean 0 only over the scenario's own distributions.
    not_drawn = ["given episodes"] if replayed else []
    uncovered = {
        "exact": off_grid,
        "relaxed": _of_scenario(beyond_relaxation(problem)),
        "penalised": _of_scenario(beyond_penalties(problem)) + off_grid + not_drawn,
    }
    if not uncovered[method]:
        return
    working = [x for x, causes in uncovered.items() if not causes and (exact_fits or x != "exact")]
    instead = "Use method = " + " or ".join(f'"{name}"' for name in working) + "."
    if not working:
        instead = 'Only method = "exact" does, on quantised problems that are small enough for it.'
    causes = ", or ".join(uncovered[method])
    raise NotExtendedError(f"{_TITLES[method]} does not cover {causes}. {instead}")


def _of_scenario(fields: tuple[str, ...]) -> list[str]:
    return [f"this scenario's {', '.join(fields)}"] if fields else []


def _mean_optimum(
    problem: Problem, episodes: Episodes, seed: int, method: str, best_start: bool
) -> tuple[float, float]:
    optima, chunk = (_exact if method == "exact" else _relaxed)(problem, best_start)
    found = []
    with ProgressBar("Bounding", count_of(episodes)) as progress:
        for batch in episode_batches(problem, episodes, seed, 0):
            for first in range(0, batch.size, chunk):
                found.append(optima(batch.draws[first : first + chunk]))
                progress.advance(len(found[-1]))
    returns = np.concatenate(found)
    return float(returns.mean()), standard_error(returns)


def _usual_episodes(method: str, scenario: Scenario) -> int:
    """A continuing task's blocks are alike, so longer ones need fewer."""
    blocks = max(1, scenario.horizon // _USUAL_HORIZON) if scenario.continuing else 1
    return max(_FEWEST_EPISODES, _DEFAULT_EPISODES[method] // blocks)


def _exact(problem: Problem, best_start: bool) -> tuple[Callable[[Floats], Floats], int]:
    """The optimum of each of some episodes, and how many to ask for at a time."""
    tables, horizon = foresight_tables(problem.scenario), problem.scenario.horizon
    chunk = max(thread_count(), 100_000_000 // (horizon * len(tables.options.move)))
    return lambda draws: foresee(tables, draws, horizon, best_start)[0], chunk


def _relaxed(problem: Problem, best_start: bool) -> tuple[Callable[[Floats], Floats], int]:
    from crmac_baselines.bounds.relaxation import Relaxation

    relaxation = Relaxation(problem, best_start)

    def optima(draws: Floats) -> Floats:
        returns = np.empty(len(draws))

        def job(thread: int, share: slice) -> None:
            returns[share] = [relaxation.optimum(episode) for episode in draws[share]]

        in_threads(job, len(draws))
        return returns

    return optima, 2 * thread_count()
