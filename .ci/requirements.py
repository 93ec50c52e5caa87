"""Print what to install for testing, from pyproject.toml: a requirement to a line.

    python .ci/requirements.py [--floors] [--without-torch]

`--floors` pins each dependency and extra to the oldest release that it allows.
"""

import re
import sys
from pathlib import Path

import tomllib

LINTERS = ("import-linter", "mypy", "ruff")  # they run once, and would lift other floors
ORACLES = ("cvxpy", "quantecon")  # the runs without torch leave the solver's tests out
NEED_TORCH = ("sb3-contrib", "stable-baselines3", "torch")


def name_of(requirement):
    return re.match(r"[\w.-]+", requirement)[0]


def at_floor(requirement):
    # Older releases of torch come from PyPI only with gigabytes of CUDA; .ci/run picks one.
    if name_of(requirement) == "torch":
        return requirement
    if ">=" not in requirement.partition(";")[0]:
        sys.exit(f"{requirement} has no floor in pyproject.toml.")
    return requirement.replace(">=", "==", 1)


def requirements(floors, without_torch):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    tools = extras.pop("dev")
    del extras["docs"]  # the manual is built once, with the newest releases
    needed = project["dependencies"] + [one for extra in extras.values() for one in extra]
    left_out = LINTERS + (NEED_TORCH + ORACLES) * without_torch
    chosen = [*(map(at_floor, needed) if floors else needed), *tools]
    return [one for one in chosen if name_of(one) not in left_out]


if __name__ == "__main__":
    print(*requirements("--floors" in sys.argv, "--without-torch" in sys.argv), sep="\n")
