"""The non-causal bound, estimated on sampled episodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from crmac_baselines.bounds.foresight import foresee
from crmac_baselines.playing.simulation import episode_batches, standard_error
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits, Size
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import in_threads, thread_count
from crmac_baselines.unwrapping import ProblemLike, as_problem
from crmac_gym import Scenario
from crmac_gym.problem import Problem
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import check_count, choose

_DEFAULT_EPISODES = {"exact": 2000, "relaxed": 100}


@dataclass(frozen=True)
class Bound:
    """An upper bound on the optimal return, estimated on `episodes` episodes with `stderr`.

    `throughput` bounds the constrained problem: it is `episode_return` per slot plus price × limit,
    which holds at any price and is tightest near the shadow price.
    """

    episode_return: float
    stderr: float
    throughput: float
    episodes: int
    method: str


def noncausal_bound(
    problem: ProblemLike = "default",
    *,
    episodes: int | None = None,
    seed: int = 0,
    method: str = "auto",
    limits: Limits = DEFAULT_LIMITS,
) -> Bound:
    """The mean return of a controller that knows each episode's gains and harvests in advance.

    `method="exact"` finds that controller's optimum. `"relaxed"` bounds it by a convex program,
    for any number of users and for the unquantised env. `"auto"` is exact where `limits` allow.
    """
    resolved = as_problem(problem)
    scenario, size = resolved.scenario, Size(resolved.scenario)
    method = choose("method", method, ("auto", *_DEFAULT_EPISODES))
    episodes = None if episodes is None else check_count("episodes", episodes)
    estimate = size.foreseeing(episodes or _DEFAULT_EPISODES["exact"])
    if method == "auto":
        method = "exact" if resolved.quantised and limits.allow(estimate) else "relaxed"
    if method == "exact":
        if not resolved.quantised:
            raise ValueError('method = "exact" needs a quantised env; use "relaxed".')
        limits.require("The exact non-causal bound", estimate)
    episodes = episodes or _DEFAULT_EPISODES[method]
    optima, chunk = _exact(resolved) if method == "exact" else _relaxed(resolved)
    found = []
    with ProgressBar("Bounding", episodes) as progress:
        for batch in episode_batches(resolved, episodes, check_count("seed", seed, low=0), 0):
            for first in range(0, batch.size, chunk):
                found.append(optima(batch.draws[first : first + chunk]))
                progress.advance(len(found[-1]))
    returns = np.concatenate(found)
    mean = float(returns.mean())
    throughput = mean / scenario.horizon + scenario.price * scenario.interference_limit
    return Bound(mean, standard_error(returns), throughput, episodes, method)


@lru_cache(maxsize=64)
def reference_bound(scenario: Scenario, quantised: bool) -> Bound:
    """The bound that scores are set against, remembered."""
    return noncausal_bound(Problem(scenario, quantised=quantised))


def _exact(problem: Problem) -> tuple[Callable[[Floats], Floats], int]:
    """The optimum of each of some episodes, and how many to ask for at a time."""
    tables = Tables(problem.scenario)
    work = problem.scenario.horizon * len(tables.options.move)
    return lambda draws: foresee(tables, draws)[0], max(thread_count(), 100_000_000 // work)


def _relaxed(problem: Problem) -> tuple[Callable[[Floats], Floats], int]:
    from crmac_baselines.bounds.relaxation import Relaxation

    relaxation = Relaxation(problem)

    def optima(draws: Floats) -> Floats:
        returns = np.empty(len(draws))

        def job(thread: int, share: slice) -> None:
            returns[share] = [relaxation.optimum(episode) for episode in draws[share]]

        in_threads(job, len(draws))
        return returns

    return optima, 2 * thread_count()
