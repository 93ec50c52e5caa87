"""Train every learner on five seeds, and package the scores and each median run's policy.

    python benchmarks/train_agents.py runs/shipped

Runs that the folder already holds are kept. Settings were tuned on seeds 100 and up.
"""

import sys
from pathlib import Path

import joblib

from crmac_agents import pretrained, runs
from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.bench.contenders import trained_contender
from crmac_agents.learners import LEARNERS
from crmac_agents.learners.policy_file import save_policy
from crmac_baselines import solve_constrained
from crmac_baselines.evaluation.fallback import Scorer
from crmac_baselines.support.progress import no_progress
from crmac_gym import Scenario

SEEDS = range(5)


def train_once(learner, seed, folder):
    with no_progress():
        return (
            runs.resume(folder) if folder.exists() else runs.train(learner, seed=seed, out=folder)
        )


def main(parent):
    plan = [(name, seed, parent / f"{name}-{seed}") for name in LEARNERS for seed in SEEDS]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        finished = joblib.Parallel(-1)(joblib.delayed(train_once)(*run) for run in plan)
    benchmark = Benchmark(Scenario(), Scorer())
    benchmark.add_agents(
        [
            trained_contender(run.record.learner, run.policy, benchmark.problem, run.record)
            for run in finished
        ],
        kind="shipped",
    )
    benchmark.results.save(pretrained.FOLDER / "results.json")
    constrained = solve_constrained()
    for entry, median in benchmark.agents:
        save_policy(median.policy, pretrained.FOLDER / f"{entry.name}.npz")
        print(f"{entry.name}: {entry.training}")
        for run in entry.seeds:
            print(
                f"  seed {run.seed}: {run.score.share_of_optimum:.2%} of the optimum, "
                f"{run.score.throughput / constrained.throughput:.2%} of the constrained one at "
                f"{run.score.interference / constrained.interference:.3f} × the limit, "
                f"{run.seconds:.0f} s, multiplier {run.curve[-1].multiplier}"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
