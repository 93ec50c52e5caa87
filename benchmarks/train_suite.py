"""Score the reference policies and train the shipped learners on the suite, and package all that.

    python benchmarks/train_suite.py runs/shipped [hidden-ppo dense-ppo ...]

Runs and scores that the folder already holds are kept, those of train_agents.py among them. If
learners are named, the others keep their shipped weights, and only simulated scores are redone.
"""

import shutil
import sys
from pathlib import Path

import joblib

from crmac_agents import pretrained
from crmac_agents.learners.policy_file import load_policy, save_policy
from crmac_agents.suite.record import SHIPPED_FOLDER, Suite, Trial, load_suite
from crmac_agents.suite.table import table
from crmac_agents.suite.tasks import TASKS
from crmac_agents.sweep.task_scores import score_on_task
from crmac_baselines import make_policy
from crmac_baselines.support.progress import no_progress
from measuring import header, row
from train_agents import train_once

SHIPPED = ("ppo", "ppo-lagrangian", "ippo", "post-decision")
SEEDS = range(3)


def run_folder(parent, task, name, seed):
    preset = TASKS[task].preset
    return parent / (f"{name}-{seed}" if preset == "default" else f"{preset}-{name}-{seed}")


def weights_of(one):
    return SHIPPED_FOLDER / f"{one.task}-{one.policy}-{one.seed}.npz"


def trial(parent, named, task, name, seed):
    kept, scenario = parent / "trials" / f"{task}-{name}-{seed}.json", TASKS[task].scenario
    if kept.exists():
        return Trial.model_validate_json(kept.read_text())
    found = Trial(
        task=task, policy=name, kind="shipped" if name in SHIPPED else "reference", seed=seed
    )
    if stays := named and f"{task}-{name}" not in named:
        found = next(
            x for x in load_suite().trials if (x.task, x.policy, x.seed) == (task, name, seed)
        )
    found.held_out = True
    if stays and not found.score.episodes:
        return found
    with no_progress():
        if name not in SHIPPED:
            policy = make_policy(name, scenario)
        elif stays:
            policy = load_policy(weights_of(found))
        else:
            folder, changes = (
                run_folder(parent, task, name, seed),
                TASKS[task].settings_of(name, {}),
            )
            run = train_once(name, seed, folder, scenario, changes)
            policy, found.steps, found.seconds = run.policy, run.record.steps, run.record.seconds
            save_policy(policy, weights_of(found))
        found.score, found.yardstick, _ = score_on_task(
            policy, scenario, episodes=TASKS[task].episodes, constrained=TASKS[task].constrained
        )
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_text(found.model_dump_json())
    return found


def yardstick(parent, task):
    kept = parent / f"yardstick-{task}.txt"  # that of `dense` takes ten minutes
    if not kept.exists():
        kept.write_text(repr(TASKS[task].yardstick()))
    return float(kept.read_text())


def plan():
    for name, task in TASKS.items():
        for one in filter(SHIPPED.__contains__, task.learners):
            costly = (name, one) == ("dense", "post-decision")  # a quarter of an hour a seed
            yield from ((name, one, seed) for seed in SEEDS[: 1 if costly else None])
        yield from ((name, one, 0) for one in task.references)


def main(parent, named):
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        trials = joblib.Parallel(-1)(joblib.delayed(trial)(parent, named, *one) for one in plan())
    suite = Suite(yardsticks={task: yardstick(parent, task) for task in TASKS}, trials=trials)
    suite.save(SHIPPED_FOLDER / "suite.json")
    team = suite.median([one for one in trials if one.policy == "ippo"])
    shutil.copyfile(weights_of(team), pretrained.FOLDER / "ippo.npz")
    titles, rows = table(suite)
    header(*titles)
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
