"""The exact optima: tables, the Bellman step, and size limits."""

from crmac_baselines.solver.priced import solve
from crmac_baselines.solver.solution import Solution

__all__ = ["Solution", "solve"]
