"""Estimates the non-causal upper bound, as a mean over sampled episodes."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from crmac_baselines.bounds.foresight import foresee, foresight_tables
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.refusals import refuse_general_case
from crmac_baselines.solver.size import Size
from crmac_baselines.support.episodes import Episodes, episode_batches, standard_error
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import in_threads, thread_count
from crmac_gym import Scenario, ScenarioWarning
from crmac_gym.envs.problem import Problem
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count, choose

_DEFAULT_EPISODES = {"exact": 2000, "relaxed": 100}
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
        method: `"exact"` or `"relaxed"`.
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
    if not all(episode.pu_drawn for episode in listed):
        warnings.warn(_OWN_PU, ScenarioWarning, stacklevel=3)
    estimate = Size(scenario).foreseeing(count or _usual_episodes("exact", scenario))
    if method == "auto":
        method = "exact" if problem.quantised and limits.allow(estimate) else "relaxed"
    if method == "exact":
        if not problem.quantised:
            raise ValueError('method = "exact" needs a quantised env; use "relaxed".')
        limits.require("The exact non-causal bound", estimate)
    count, seed = count or _usual_episodes(method, scenario), check_count("seed", seed, low=0)
    best_start = scenario.continuing and not listed
    plain, found = dataclasses.replace(problem, rewards="sampled"), []
    optima, chunk = (_exact if method == "exact" else _relaxed)(plain, best_start)
    with ProgressBar("Bounding", count) as progress:
        for batch in episode_batches(plain, given or count, seed, 0):
            for first in range(0, batch.size, chunk):
                found.append(optima(batch.draws[first : first + chunk]))
                progress.advance(len(found[-1]))
    returns = np.concatenate(found)
    mean = float(returns.mean())
    throughput = mean / scenario.horizon + scenario.price * scenario.interference_limit
    return Bound(mean, standard_error(returns), throughput, count, method)


@lru_cache(maxsize=64)
def reference_bound(scenario: Scenario, quantised: bool) -> Bound:
    """The bound that scores are set against, remembered."""
    return estimate_bound(Problem(scenario, quantised=quantised))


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
