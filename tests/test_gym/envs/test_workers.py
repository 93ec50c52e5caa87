import multiprocessing

import pytest

from helpers import run_python

# The script never imports the package, so a spawned worker has to find the id by itself.
SCRIPT = """
import sys
import gymnasium as gym

def make():
    return gym.make("crmac_gym:CRMAC-v0")

if __name__ == "__main__":
    envs = gym.vector.AsyncVectorEnv([make] * 2, context=sys.argv[1])
    envs.reset(seed=0)
    print(envs.step(envs.action_space.sample())[0].shape)
    envs.close()
"""


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_the_id_works_in_subprocesses(tmp_path, method):
    (tmp_path / "script.py").write_text(SCRIPT)
    assert run_python(tmp_path / "script.py", method).strip() == "(2, 7)"


def test_the_scalar_env_loads_nothing_heavy():
    code = (
        "import sys, gymnasium as gym; env = gym.make('crmac_gym:CRMAC-v0')\n"
        "env.reset(); env.step([0, 1, 1])\n"
        "print({'torch', 'matplotlib', 'numba', 'clarabel', 'crmac_baselines'} & set(sys.modules))"
    )
    assert run_python("-c", code).strip() == "set()"
