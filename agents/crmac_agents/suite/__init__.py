"""Runs the benchmark suite: fixed tasks, each of which tests one ability of an agent."""

from crmac_agents.suite.counted_envs import counted_env, counted_vec_env, counted_vector_env
from crmac_agents.suite.record import Suite, load_suite
from crmac_agents.suite.running import run_suite

__all__ = [
    "Suite",
    "counted_env",
    "counted_vec_env",
    "counted_vector_env",
    "load_suite",
    "run_suite",
]
