"""The package as it is met in other people's processes and folders."""

import importlib
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from cases import OPTIMAL_RETURNS
from helpers import run_python

PACKAGES = ["crmac_gym", "crmac_baselines", "crmac_agents"]
SOLVE = "import crmac_baselines as b; print(b.solve('small').episode_return)"
SMALL_OPTIMUM = pytest.approx(OPTIMAL_RETURNS["small"], rel=1e-9)

FORK = """
import multiprocessing, sys
if sys.argv[1] == "torch":
    import torch
    torch.ones(300, 300) @ torch.ones(300, 300)
import gymnasium as gym
from crmac_baselines import solve

def work(_):
    envs = gym.make_vec("CRMAC-v0", 4)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    return solve("default").episode_return

before = work(None)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work, [None]).get(120) == before)
"""

# Root becomes nobody, keeping only the right to read: Python may be installed in root's home.
READ_ONLY = """
import ctypes, os, sys
from pathlib import Path
site = Path(sys.argv[1])
sys.path.insert(0, str(site))
if os.geteuid() == 0:
    libc = ctypes.CDLL(None)
    libc.prctl(8, 1, 0, 0, 0)  # PR_SET_KEEPCAPS
    os.setgid(65534), os.setuid(65534)
    read_anything = 1 << 2  # CAP_DAC_READ_SEARCH
    header = (ctypes.c_uint32 * 2)(0x20080522, 0)
    rights = (ctypes.c_uint32 * 6)(*[read_anything] * 2)
    assert libc.capset(header, rights) == 0
assert os.geteuid() != 0 and not os.access(site / "crmac_gym", os.W_OK)
sys.stderr = sys.stdout
import crmac_baselines as b
assert Path(b.__file__).is_relative_to(site)
print(b.solve("small").episode_return)
"""


def folder_of(package):
    return Path(importlib.import_module(package).__file__).parent


@pytest.mark.parametrize("loaded", ["nothing", "torch"])
def test_a_forked_child_steps_and_solves(loaded):
    assert run_python("-c", FORK, loaded).strip() == "True"


@pytest.mark.slow
def test_a_folder_with_its_own_agents_and_baselines(tmp_path):
    for name in ("agents", "baselines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise RuntimeError('not ours')")
    assert float(run_python("-c", SOLVE, cwd=tmp_path)) == SMALL_OPTIMUM
    assert "regret" in run_python(
        "-m", "crmac_agents", "evaluate", "random", "--scenario", "small", cwd=tmp_path
    )


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
@pytest.mark.slow
def test_a_read_only_install_and_home_compile_afresh_and_say_so():
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder)
        for package in PACKAGES[:2]:
            shutil.copytree(
                folder_of(package), site / package, ignore=shutil.ignore_patterns("__pycache__")
            )
        for path in [site, *site.rglob("*")]:
            path.chmod(0o555)
        homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], folder)
        notice, result = run_python(
            "-c", READ_ONLY, site, CRMAC_NO_PROGRESS="1", **homes
        ).splitlines()
    assert "compiling" in notice
    assert float(result) == SMALL_OPTIMUM
