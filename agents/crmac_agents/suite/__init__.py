"""The suite: seven tasks that each ask one thing of an agent, in one table."""

from crmac_agents.suite.record import Suite, load_suite
from crmac_agents.suite.running import run_suite

__all__ = ["Suite", "load_suite", "run_suite"]
