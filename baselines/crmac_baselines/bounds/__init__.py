"""Computes upper bounds on the return of any causal policy."""

from crmac_baselines.bounds.bound import Bound

__all__ = ["Bound"]
