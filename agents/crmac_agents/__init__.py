"""Learners, benchmarks, sweeps and the `crmac` command.

Nothing is imported here, so that the command starts at once. The public modules are `runs`,
`callbacks`, `pretrained` and `results`.
"""
