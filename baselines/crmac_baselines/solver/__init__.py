"""The exact optima: tables, the Bellman step, and size limits."""

from crmac_baselines.solver.priced import Solution, solve

__all__ = ["Solution", "solve"]
