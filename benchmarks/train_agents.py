"""Train every learner on five seeds, and package the scores and each median run's policy.

    python benchmarks/train_agents.py runs/shipped

Finished runs that the folder already holds are kept. Times are the processor's, so other work on
the machine adds little to them. Settings were tuned on seeds 100 and up.

Last, it stores each packaged policy's metrics and regret splits for the report. With no folder, it
does only that.
"""

import sys
import time
from pathlib import Path

import joblib

from crmac_agents import pretrained, runs
from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.bench.named_policies import named_trained_policy
from crmac_agents.learners import LEARNERS, learner_class
from crmac_agents.learners.policy_file import save_policy
from crmac_agents.report.analysis import regret_splits
from crmac_agents.results import ENERGY
from crmac_agents.stored_score import Score
from crmac_baselines import solve_constrained
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.support.progress import no_progress
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem

SEEDS = range(5)


def train_once(learner, seed, folder, scenario="default", changes=None):
    if folder.exists() and (kept := runs.load_run(folder)).record.finished:
        return kept
    learner_class(learner)  # importing torch is no part of a run
    started = time.process_time()
    with no_progress():
        run = runs.train(
            learner, scenario, seed=seed, hyperparameters=changes, out=folder, overwrite=True
        )
    run.record.seconds = round(time.process_time() - started, 1)
    runs.RUN_FORMAT.write_json(folder / runs.RECORD_FILE, run.record.model_dump())
    return run


def main(parent):
    central = [name for name, kind in LEARNERS.items() if not kind.team]
    plan = [(name, seed, parent / f"{name}-{seed}") for name in central for seed in SEEDS]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        finished = joblib.Parallel(-1)(joblib.delayed(train_once)(*run) for run in plan)
    benchmark = Benchmark(Scenario(), Scorer())
    benchmark.add_agents(
        [
            named_trained_policy(run.record.learner, run.policy, benchmark.problem, run.record)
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


def store_for_the_report():
    results, scorer = pretrained.shipped_results(), Scorer(metrics=ENERGY)
    problem = Problem(Scenario.from_dict(results.scenario))
    for entry in results.entries:
        named = named_trained_policy(entry.name, pretrained.load_pretrained(entry.name), problem)
        measured = Score.of(scorer(named.policy, named.problem))
        entry.score.metrics, entry.score.metric_errors = measured.metrics, measured.metric_errors
        entry.splits = regret_splits(named, scorer.limits)
    results.save(pretrained.FOLDER / "results.json")


if __name__ == "__main__":
    if sys.argv[1:]:
        main(Path(sys.argv[1]))
    store_for_the_report()
