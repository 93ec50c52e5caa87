"""Score the reference policies and train the shipped learners on the suite, and package all that.

    python benchmarks/train_suite.py runs/shipped

Runs and scores that the folder already holds are kept, those of train_agents.py among them.
"""

import sys
from pathlib import Path

import joblib

from crmac_agents import pretrained
from crmac_agents.learners.policy_file import save_policy
from crmac_agents.runs import load_run
from crmac_agents.stored_score import Score
from crmac_agents.suite.record import SHIPPED_FOLDER, Suite, Trial
from crmac_agents.suite.table import table
from crmac_agents.suite.tasks import TASKS
from crmac_baselines import make_policy
from crmac_baselines.evaluation.fallback import Scorer
from crmac_baselines.support.progress import no_progress
from measuring import header, row
from train_agents import train_once

SHIPPED = ("ppo", "ppo-lagrangian", "ippo", "post-decision")
SEEDS = range(3)


def run_folder(parent, task, name, seed):
    preset = TASKS[task].preset
    return parent / (f"{name}-{seed}" if preset == "default" else f"{preset}-{name}-{seed}")


def trial(parent, task, name, seed):
    kept, scenario = parent / "trials" / f"{task}-{name}-{seed}.json", TASKS[task].scenario
    if kept.exists():
        return Trial.model_validate_json(kept.read_text())
    found = Trial(
        task=task, policy=name, kind="shipped" if name in SHIPPED else "reference", seed=seed
    )
    with no_progress():
        if name in SHIPPED:
            run = train_once(name, seed, run_folder(parent, task, name, seed), scenario)
            policy, found.steps, found.seconds = run.policy, run.record.steps, run.record.seconds
        else:
            policy = make_policy(name, scenario)
        found.score = Score.of(Scorer(seed=seed)(policy, scenario))
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_text(found.model_dump_json())
    return found


def plan():
    for name, task in TASKS.items():
        for one in filter(SHIPPED.__contains__, task.learners):
            costly = (name, one) == ("dense", "post-decision")  # a quarter of an hour a seed
            yield from ((name, one, seed) for seed in SEEDS[: 1 if costly else None])
        yield from ((name, one, 0) for one in task.references)


def main(parent):
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        trials = joblib.Parallel(-1)(joblib.delayed(trial)(parent, *one) for one in plan())
    suite = Suite(
        yardsticks={name: task.yardstick() for name, task in TASKS.items()}, trials=trials
    )
    suite.save(SHIPPED_FOLDER / "suite.json")
    for one in trials:
        if one.kind == "shipped":
            policy = load_run(run_folder(parent, one.task, one.policy, one.seed)).policy
            save_policy(policy, SHIPPED_FOLDER / f"{one.task}-{one.policy}-{one.seed}.npz")
            if one is suite.median([other for other in trials if other.policy == "ippo"]):
                save_policy(policy, pretrained.FOLDER / "ippo.npz")
    titles, rows = table(suite)
    header(*titles)
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
