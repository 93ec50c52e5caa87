"""A released import path; the code is in `unwrapping`."""

from crmac_baselines.unwrapping import ProblemLike, as_problem

__all__ = ["ProblemLike", "as_problem"]
