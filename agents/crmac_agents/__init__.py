"""Learners, benchmarks, sweeps and the `crmac` command.

Nothing is imported here, so that the command starts at once. The public modules are `runs`,
`callbacks`, `pretrained` and `results`.
"""

# Modules of earlier releases. `crmac_gym.support.moved` would load NumPy before it is needed.
__path__.append(f"{__path__[0]}/old_paths")
