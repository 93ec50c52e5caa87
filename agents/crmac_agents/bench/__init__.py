"""Ranks reference policies and agents on one scenario, for `crmac bench`."""

from crmac_agents.bench.benchmark import Benchmark
from crmac_gym.support.moved import forward_moved

__all__ = ["Benchmark"]

forward_moved(__name__, {"contenders": "named_policies"}, {})
