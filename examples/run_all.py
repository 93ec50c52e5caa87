"""Install each RL codebase in a virtualenv of its own, and run its examples.

    python examples/run_all.py [NAME ...]

NAME runs examples/with_NAME.py. The virtualenvs stay in .venv-examples/ for the next run. This
needs only Python.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
REQUIREMENTS = {
    "sb3": ["stable-baselines3", "sb3-contrib"],
    "supersuit": ["stable-baselines3", "supersuit", "pettingzoo"],
    "rl_zoo": ["rl_zoo3"],
    "tianshou": ["tianshou>=2"],
    "torchrl": ["torchrl", "pettingzoo"],
    "rllib": ["ray[rllib]", "torch", "pettingzoo"],
    "single_file": ["torch"],
    "minari": ["minari[create,hdf5]"],
}
CODEBASE_OF = {name: name for name in REQUIREMENTS} | {
    "recurrent_ppo": "sb3",
    "torchrl_team": "torchrl",
    "rllib_team": "rllib",
}
SHOWN = (
    "stable-baselines3 sb3-contrib rl_zoo3 tianshou torchrl ray minari torch gymnasium "
    "pettingzoo supersuit"
)
PRINT_VERSIONS = (
    "import importlib.metadata as m, sys\n"
    "found = {d.name.replace('_', '-'): d.version for d in m.distributions()}\n"
    "names = [name.replace('_', '-') for name in sys.argv[1:]]\n"
    "print(', '.join(f'{name} {found[name]}' for name in names if name in found))"
)


def works(name):
    codebase = CODEBASE_OF[name]
    folder = ROOT / ".venv-examples" / codebase
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not folder.exists():
        venv.create(folder, with_pip=True)
    commands = [
        ["-m", "pip", "install", "--quiet", "--editable", ROOT, *REQUIREMENTS[codebase]],
        ["-c", PRINT_VERSIONS, *SHOWN.split()],
        [ROOT / "examples" / f"with_{name}.py"],
    ]
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        return all(subprocess.call([python, *command], cwd=scratch) == 0 for command in commands)


if __name__ == "__main__":
    names = sys.argv[1:] or list(CODEBASE_OF)
    if unknown := [name for name in names if name not in CODEBASE_OF]:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(CODEBASE_OF)}.")
    failed = [name for name in names if not works(name)]
    print(f"{len(names) - len(failed)} passed, {len(failed)} failed", *failed)
    sys.exit(bool(failed))
