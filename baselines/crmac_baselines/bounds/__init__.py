"""Upper bounds on what any causal policy can earn."""

from crmac_baselines.bounds.bound import Bound

__all__ = ["Bound"]
