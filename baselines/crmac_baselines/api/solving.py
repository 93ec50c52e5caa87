"""The public functions that take a problem: optima, upper bounds and reference policies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crmac_baselines.api.solution import Solution
from crmac_baselines.bounds.bound import Bound, estimate_bound
from crmac_baselines.policies.exploring import EpsilonGreedyTeammate, epsilon_greedy
from crmac_baselines.policies.noncausal import NoncausalPolicy
from crmac_baselines.policies.registry import POLICIES, POLICY_NAMES, TEAM_POLICIES
from crmac_baselines.problems import problem_to_solve
from crmac_baselines.solver.limits import DEFAULT_LIMITS, Limits
from crmac_baselines.solver.optima.constrained import (
    ConstrainedSolution,
    constrained_optimum,
    shadow_price,
)
from crmac_baselines.solver.optima.unconstrained import solve_unconstrained
from crmac_baselines.solver.size import DEFAULT_BELIEFS
from crmac_baselines.support.episodes import read_episodes
from crmac_baselines.support.problem_like import ProblemLike, is_env
from crmac_gym import Episode, Scenario
from crmac_gym.support.inputs import check_count, check_number, choose

_MOST_BELIEFS = 100_000
_EXPLORATION_STREAM = 6


def solve(
    problem: ProblemLike = "default",
    *,
    discount: float = 1.0,
    beliefs: int = DEFAULT_BELIEFS,
    limits: Limits = DEFAULT_LIMITS,
) -> Solution:
    """Find the policy with the highest expected return, by exact dynamic programming.

    Args:
        problem: A scenario, a preset's name, a mapping of fields, a file's path, or an env. For the
            unquantised env this solves the quantised scenario, and the policy plays there by
            looking up the nearest grid point.
        discount: Below 1, the policy is optimal at this discount, and the figures are its
            ordinary, undiscounted score.
        beliefs: With a hidden PU, the size of the controller's grid of beliefs. The optimum then
            lies between the controller's return and `upper_bound`.
        limits: The most memory and work to spend.

    Returns:
        The policy, in the problem's spaces, with its exact figures.

    Raises:
        TooLargeError: If solving would pass `limits`.

    Example:
        >>> from crmac_baselines import solve
        >>> best = solve("default")
        >>> round(best.episode_return, 4), round(best.throughput, 4)
        (3.9813, 0.2423)
    """
    resolved = problem_to_solve(problem)
    discount = check_number("discount", discount, 0, 1)
    beliefs = check_count("beliefs", beliefs, low=2, high=_MOST_BELIEFS)
    return Solution(**vars(solve_unconstrained(resolved, limits, discount, beliefs)))


def solve_constrained(
    problem: ProblemLike = "default", *, limits: Limits = DEFAULT_LIMITS
) -> ConstrainedSolution:
    """Find the most throughput at a mean cost per slot of at most `interference_limit`.

    If the result has a `note`, that is also given as a warning.

    Args:
        problem: A scenario or an env, as for `solve`. Its own `price` plays no part.
        limits: The most memory and work to spend.

    Returns:
        The optimal policy with its exact figures, and the limit's shadow price.

    Raises:
        TooLargeError: If solving would pass `limits`.
        ValueError: If the PU is hidden, or no policy can keep the limit.

    Example:
        >>> from crmac_baselines import solve_constrained
        >>> best = solve_constrained("small")
        >>> print(f"{best.throughput:.4f} at {best.interference}, shadow price {best.price:.2f}")
        0.1869 at 0.01, shadow price 4.36
    """
    return constrained_optimum(problem_to_solve(problem), limits)


def with_shadow_price(problem: ProblemLike, *, limits: Limits = DEFAULT_LIMITS) -> Scenario:
    """Set a scenario's `price` so that the best return is also the best throughput in the limit.

    Args:
        problem: A scenario or an env, as for `solve`.
        limits: The most memory and work to spend.

    Returns:
        A copy of the scenario, with the shadow price that `solve_constrained` finds.

    Raises:
        TooLargeError: If solving would pass `limits`.
        ValueError: If the PU is hidden, or no policy can keep the limit.

    Example:
        >>> from crmac_baselines import with_shadow_price
        >>> from crmac_gym import Scenario
        >>> stricter = Scenario.preset("small").replace(interference_limit=0.005)
        >>> round(with_shadow_price(stricter).price, 2)
        7.22
    """
    resolved = problem_to_solve(problem)
    return resolved.scenario.replace(price=shadow_price(resolved, limits))


def noncausal_bound(
    problem: ProblemLike = "default",
    *,
    episodes: int | Sequence[Episode] | None = None,
    seed: int = 0,
    method: str = "auto",
    limits: Limits = DEFAULT_LIMITS,
) -> Bound:
    """Bound the return by that of a controller that knows all gains and harvests in advance.

    Args:
        problem: A scenario or an env, as for `solve`.
        episodes: How many episodes to draw, or a list of them. By default it is 2,000 for the exact
            method and 100 for the others, and fewer if they are long. In a continuing task a
            drawn one is a block of time, which the controller starts from the best batteries.
        seed: The seed of the drawn episodes.
        method: `"exact"` finds that controller's optimum. `"relaxed"` bounds it by a convex
            program, for any number of users and for the unquantised env. `"penalised"` charges the
            controller for using its foresight. That is usually the tightest, and takes any number
            of users with like detectors, and no memory or formulas. `"auto"` is exact where
            `limits` allow, and else relaxed.
        limits: The most memory and work to spend on the exact or the penalised method.

    Returns:
        The bound and its standard error.

    Raises:
        TooLargeError: If `"exact"` or `"penalised"` is asked for and would pass `limits`.
        ValueError: If the method does not cover the scenario, as with a queue.

    Example:
        >>> from crmac_baselines import noncausal_bound
        >>> bound = noncausal_bound("small", episodes=500)
        >>> print(f"{bound.episode_return:.2f} ± {bound.stderr:.2f}")
        2.98 ± 0.02
    """
    resolved = problem_to_solve(problem)
    given = read_episodes(episodes, resolved.scenario)
    return estimate_bound(resolved, given, seed, method, limits)


def make_policy(
    name: str,
    problem: ProblemLike = "default",
    *,
    seed: int | None = None,
    epsilon: float = 0.0,
    limits: Limits = DEFAULT_LIMITS,
) -> Any:
    """Make a reference policy.

    Args:
        name: `dp`, `constrained-dp`, `memoryless-dp`, `noncausal`, `paper-heuristic`, `decomposed`,
            `myopic`, `fixed-fraction`, `full-power` or `random`; or `best-response` for a team.
        problem: A scenario or an env, as for `solve`. The policy uses its spaces.
        seed: The seed of the policy's own randomness. Without `epsilon` it gives the numbers that
            an env with this seed draws, so in your own loop give the env another.
        epsilon: The probability, in each slot, of an action drawn uniformly in place of the
            policy's own. In a team each user draws for itself.
        limits: The most memory and work to spend on planning.

    Returns:
        A policy with Stable-Baselines3's `predict` and with `action_probabilities`, or for a team
        a mapping from agent to one.

    Raises:
        TooLargeError: If planning would pass `limits`.
        ValueError: If the name is unknown, or the policy does not cover the scenario.

    Example:
        >>> from crmac_baselines import make_policy
        >>> from crmac_gym import CrmacEnv
        >>> env = CrmacEnv("small")
        >>> observation, info = env.reset(seed=0)
        >>> action, _ = make_policy("full-power", env).predict(observation)
        >>> action.tolist()
        [0, 4, 4]
    """
    name, epsilon = choose("policy", name, POLICY_NAMES), check_number("epsilon", epsilon, 0, 1)
    stream = None if seed is None else [check_count("seed", seed, low=0)]
    if stream and epsilon:  # or an env with the same seed would decide when it explores
        stream.append(_EXPLORATION_STREAM)
    rng, resolved = np.random.default_rng(stream), problem_to_solve(problem)
    if name in TEAM_POLICIES:
        team = TEAM_POLICIES[name](resolved, limits)
        if not epsilon:
            return team
        return {agent: EpsilonGreedyTeammate(one, epsilon, rng) for agent, one in team.items()}
    policy = POLICIES[name](resolved, limits)
    if epsilon:
        policy = epsilon_greedy(policy, epsilon)
    if isinstance(policy, NoncausalPolicy) and is_env(problem):
        policy.env = problem
    return policy.seeded(rng)
