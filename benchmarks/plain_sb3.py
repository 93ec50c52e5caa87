"""Score Stable-Baselines3's PPO and DQN as they come, which is what a newcomer tries first.

    python benchmarks/plain_sb3.py

Each has its library's default settings, one env, and sampled rewards.
"""

import statistics
import time

import joblib
from stable_baselines3 import DQN, PPO

from crmac_baselines import evaluate
from crmac_baselines.support.progress import no_progress
from measuring import header, row

STEPS, SEEDS = 100_000, range(5)
ENV_OF = {PPO: "crmac_gym:CRMAC-v0", DQN: "crmac_gym:CRMAC-Discrete-v0"}


def score(algorithm, seed):
    started = time.process_time()
    model = algorithm("MlpPolicy", ENV_OF[algorithm], seed=seed, device="cpu").learn(STEPS)
    seconds = time.process_time() - started
    with no_progress():
        return evaluate(model, "default"), seconds


if __name__ == "__main__":
    header("algorithm", "median return", "its share", "its interference / limit", "shares", "time")
    for algorithm in ENV_OF:
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            runs = joblib.Parallel(-1)(joblib.delayed(score)(algorithm, seed) for seed in SEEDS)
        scores, seconds = zip(*runs, strict=True)
        median = sorted(scores, key=lambda one: one.episode_return)[len(scores) // 2]
        row(
            algorithm.__name__,
            f"{median.episode_return:.4f}",
            f"{median.share_of_optimum:.2%}",
            f"{median.interference / median.problem.scenario.interference_limit:.2f}",
            ", ".join(f"{one.share_of_optimum:.2%}" for one in scores),
            f"{statistics.median(seconds):.0f} s",
        )
