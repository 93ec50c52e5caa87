"""Install each RL codebase in a virtualenv of its own, and run its example.

    python examples/run_all.py [NAME ...]

The virtualenvs stay in .venv-examples/ for the next run. This needs only Python.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
REQUIREMENTS = {
    "sb3": ["stable-baselines3"],
    "rl_zoo": ["rl_zoo3"],
    "tianshou": ["tianshou>=2"],
    "torchrl": ["torchrl"],
    "rllib": ["ray[rllib]", "torch"],
    "single_file": ["torch"],
    "minari": ["minari[create,hdf5]"],
}
SHOWN = "stable-baselines3 rl_zoo3 tianshou torchrl ray minari torch gymnasium"
PRINT_VERSIONS = (
    "import importlib.metadata as m, sys\n"
    "found = {d.name.replace('_', '-'): d.version for d in m.distributions()}\n"
    "names = [name.replace('_', '-') for name in sys.argv[1:]]\n"
    "print(', '.join(f'{name} {found[name]}' for name in names if name in found))"
)


def works(name):
    folder = ROOT / ".venv-examples" / name
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not folder.exists():
        venv.create(folder, with_pip=True)
    commands = [
        ["-m", "pip", "install", "--quiet", "--editable", ROOT, *REQUIREMENTS[name]],
        ["-c", PRINT_VERSIONS, *SHOWN.split()],
        [ROOT / "examples" / f"with_{name}.py"],
    ]
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        return all(subprocess.call([python, *command], cwd=scratch) == 0 for command in commands)


if __name__ == "__main__":
    names = sys.argv[1:] or list(REQUIREMENTS)
    if unknown := [name for name in names if name not in REQUIREMENTS]:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(REQUIREMENTS)}.")
    failed = [name for name in names if not works(name)]
    print(f"{len(names) - len(failed)} passed, {len(failed)} failed", *failed)
    sys.exit(bool(failed))
