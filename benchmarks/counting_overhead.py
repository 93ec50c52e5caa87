"""Measure what counting steps and their regret adds to PPO's training, in processor time.

    python benchmarks/counting_overhead.py [TASK ...]

Runs with and without a ledger take turns. Solving the task is left out, since scoring needs that
solution anyway. Both runs learn the same weights.
"""

import contextlib
import statistics
import sys
import time

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from crmac_agents import learners
from crmac_agents.suite.tasks import ALL_TASKS
from crmac_baselines.api.recording.counting import CountSteps
from crmac_baselines.api.recording.ledger import Ledger, counting_into
from measuring import header, row

REPEATS = 5


def sb3_ppo(task, steps, counted):
    env = gym.make(task.env_id, **task.changes)
    PPO("MlpPolicy", CountSteps(env) if counted else env, seed=0, device="cpu").learn(steps)


def our_ppo(task, steps, counted):
    name = "ppo-lagrangian" if task.constrained else "ppo"
    settings = learners.hyperparameters(name, {"steps": steps})
    learners.learner_class(name)(task.scenario, settings, 0).learn(lambda: None)


def seconds(train, task, steps, counted):
    ledger = Ledger(task.scenario, steps, task.constrained)
    started = time.process_time()
    with counting_into(ledger) if counted else contextlib.nullcontext():
        train(task, steps, counted)
    taken = ledger.account().steps
    assert taken == steps * counted
    return time.process_time() - started


if __name__ == "__main__":
    torch.set_num_threads(1)
    header("task", "agent", "steps", "plain", "counted", "added")
    for name in sys.argv[1:] or ("default", "constrained", "sharing"):
        for title, train, steps in (("sb3-ppo", sb3_ppo, 8192), ("ppo", our_ppo, 204_800)):
            _, *pairs = [  # the first pair warms up
                [seconds(train, ALL_TASKS[name], steps, counted) for counted in (False, True)]
                for _ in range(1 + REPEATS)
            ]
            plain, counted = map(statistics.median, zip(*pairs, strict=True))
            added = statistics.median(b / a - 1 for a, b in pairs)
            row(name, title, f"{steps:,}", f"{plain:.2f} s", f"{counted:.2f} s", f"{added:.1%}")
