"""The exact optima: tables, the Bellman step, and size limits."""

from crmac_baselines.solver.solution import Solution
from crmac_baselines.solver.unconstrained import solve

__all__ = ["Solution", "solve"]
