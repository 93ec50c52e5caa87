"""Finds the `Problem` in whatever a user passes. Only an environment needs `interop`."""

import warnings

from crmac_baselines.support.problem_like import ProblemLike, is_env, scenario_problem
from crmac_gym import ScenarioWarning
from crmac_gym.envs.problem import Problem

__all__ = ["ProblemLike", "as_problem"]


def as_problem(problem: ProblemLike) -> Problem:
    """The scenario and the spaces of a problem.

    Args:
        problem: A scenario, a preset's name, a mapping of fields, a file's path, or an env.

    Returns:
        The problem inside any wrappers. A scenario gets the default spaces.

    Raises:
        ValueError: If it is none of these, or a vector env whose sub-envs differ.
    """
    if not is_env(problem):
        return scenario_problem(problem)
    from crmac_baselines.interop.unwrapping import problem_in

    return problem_in(problem)


def first_problem(problem: ProblemLike) -> Problem:
    """Like `as_problem`, but of sub-envs that differ it takes the first."""
    if not is_env(problem):
        return scenario_problem(problem)
    from crmac_baselines.interop.unwrapping import problems_in

    return problems_in(problem)[0]


def problem_to_solve(problem: ProblemLike) -> Problem:
    """Like `as_problem`, with a warning if an env's wrappers may change its dynamics."""
    resolved = as_problem(problem)
    if is_env(problem):
        from crmac_baselines.interop.wrapped_env import changes_to_dynamics

        if reason := changes_to_dynamics(problem):
            notice = f"This is for the env's scenario alone, and the env may differ: {reason}."
            warnings.warn(notice, ScenarioWarning, stacklevel=3)
    return resolved
