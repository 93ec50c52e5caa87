import contextlib
import os
import queue
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
HAS_NATIVE_VECTOR = hasattr(gym.vector, "AutoresetMode")
needs_native_vector = pytest.mark.skipif(not HAS_NATIVE_VECTOR, reason="needs Gymnasium 1.1")


def run_python(*arguments, cwd=None, **environment):
    """A fresh interpreter's standard output. It must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def interruptible(*arguments):
    """The running `crmac` command, which is killed if it outlives the test."""
    command = [sys.executable, "-m", "crmac_agents", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


class Log(queue.SimpleQueue):
    """Where a policy can leave notes, since scoring does not put a queue back."""

    def read(self):
        return [self.get() for _ in range(self.qsize())]


def random_actions(env, seed=0):
    env.action_space.seed(seed)
    return [env.action_space.sample() for _ in range(env.unwrapped.scenario.horizon)]


def play(env, actions):
    """Each step as plain data, which compares with ==."""
    steps = [env.step(action) for action in actions]
    return [(np.asarray(observation).tolist(), *rest) for observation, *rest in steps]


def scrambled_policy(scenario, seed):
    """A fixed but arbitrary function from box observations to multidiscrete actions."""
    users = scenario.n_users
    weights = np.random.default_rng(seed).normal(0, 3, (1 + 3 * users, 1 + users))
    sizes = [len(scenario.sensing_times_ms), *[1 + len(scenario.powers_mw)] * users]
    return lambda observations: np.floor(observations @ weights).astype(int) % sizes


def seeded_play(env_id):
    """Two episodes of seed 0 under fixed actions, by row: draws, observation, reward and cost."""
    env, rows = gym.make(env_id), []
    codec = env.unwrapped.problem.action_codec
    sizes = np.array(codec.grid.sizes)
    for seed in (0, None):
        env.reset(seed=seed)
        for slot, draws in enumerate(env.unwrapped.episode.to_draws()[:20]):
            choices = (slot + 3 * np.arange(len(sizes))) % sizes
            observation, reward, *_, info = env.step(codec.encode(choices))
            rows.append([*draws, *observation, reward, info["cost"]])
    return np.array(rows)


def table_policy(env, seed):
    """An arbitrary table from multidiscrete observations to multidiscrete actions."""
    sizes = env.action_space.nvec
    table = np.random.default_rng(seed).integers(
        sizes, size=(*env.observation_space.nvec, len(sizes))
    )
    return lambda points: table[tuple(points.T)]
