"""Run the board, on which agents learn within one budget, and package its figures and curves.

    python benchmarks/board.py run FOLDER [AGENT ...]
    python benchmarks/board.py progress FOLDER
    python benchmarks/board.py store FOLDER

`run` uses one core and resumes. Start it again to use another core: each process claims one agent
on one task at a time. `store` writes the package's board.json, and the manual's tables and figures.
"""

import contextlib
import sys
import time
from pathlib import Path

from crmac_agents.folders import sole_use
from crmac_agents.suite.record import Trial
from crmac_agents.suite.running import trials_of
from crmac_agents.suite.tasks import ALL_TASKS, task_names
from crmac_baselines.support.storage import write_text
from crmac_gym import CrmacEnv

ROOT = Path(__file__).parents[1]
BUDGET, SEEDS = 100_000, (0, 1, 2)
TASKS = task_names(["default", "constrained", "queue", "sharing", "save-up", "noise", "users"])
MOST_TABLE_ENTRIES = 20_000_000


def table_fits(task):
    env = CrmacEnv(ALL_TASKS[task].scenario, actions="discrete", observations="discrete")
    return int(env.observation_space.n) * int(env.action_space.n) <= MOST_TABLE_ENTRIES


# By its name on the board: what `crmac suite` takes, and its tasks. The slowest come first.
AGENTS = {
    "sb3-ppo": ("board_agents:sb3_ppo", TASKS),
    "sb3-dqn": ("board_agents:sb3_dqn", TASKS),
    "ppo": ("ppo", [task for task in TASKS if task != "constrained"]),
    "ppo-lagrangian": ("ppo-lagrangian", ["constrained"]),
    "q-learning": ("board_agents:q_learning", list(filter(table_fits, TASKS))),
    "optimistic-q": ("optimistic_q_learning:train", task_names("save-up")),
    "random": ("board_agents:random", TASKS),
}


def finished(folder, agent, task):
    """The trials of one agent on one task, if all have been run."""
    path = folder / agent / task / "trials.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [Trial.model_validate_json(line) for line in lines]


def run(folder, *agents):
    sys.path.append(str(ROOT / "examples"))
    for agent in agents or AGENTS:
        source, tasks = AGENTS[agent]
        for task in tasks:
            with contextlib.ExitStack() as claim:
                try:
                    claim.enter_context(sole_use(own := folder / agent / task))
                except ValueError:  # another process has it
                    continue
                if finished(folder, agent, task):
                    continue
                trials = trials_of(source, [task], SEEDS, None, own, "joblib", 1, None, BUDGET)
                outcomes = [trial.error or f"{trial.seconds:.0f} s" for trial in trials]
                print(time.strftime("%X"), agent, task, *outcomes, flush=True)
                if not any(trial.error for trial in trials):
                    lines = (f"{trial.model_dump_json()}\n" for trial in trials)
                    write_text(own / "trials.jsonl", "".join(lines))


def progress(folder):
    for agent, (_, tasks) in AGENTS.items():
        done = [trial for task in tasks for trial in finished(folder, agent, task)]
        minutes = sum(trial.seconds for trial in done) / 60
        print(f"{agent}: {len(done)} of {len(tasks) * len(SEEDS)} trials, in {minutes:.1f} minutes")


if __name__ == "__main__":
    {"run": run, "progress": progress}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
