"""Upper bounds on what any causal policy can earn."""

from crmac_baselines.bounds.bound import Bound, noncausal_bound

__all__ = ["Bound", "noncausal_bound"]
