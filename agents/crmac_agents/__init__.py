"""Learners, benchmarks, sweeps and the `crmac` command.

Nothing is imported here, so that the command starts at once. The public modules are
`crmac_agents.runs` (`train`, `resume`, `load_run`) and `crmac_agents.callbacks`.
"""
