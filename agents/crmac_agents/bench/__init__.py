"""The benchmark: who takes part, their scores, and the leaderboard."""

from crmac_agents.bench.benchmark import Benchmark

__all__ = ["Benchmark"]
