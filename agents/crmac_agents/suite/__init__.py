"""Runs the benchmark suite: seven fixed tasks, each of which tests one ability of an agent."""

from crmac_agents.suite.record import Suite, load_suite
from crmac_agents.suite.running import run_suite

__all__ = ["Suite", "load_suite", "run_suite"]
