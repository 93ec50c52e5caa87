"""Run the board, on which agents learn within one budget, and package its figures and curves.

    python benchmarks/board.py run FOLDER [AGENT ...]
    python benchmarks/board.py progress FOLDER
    python benchmarks/board.py store FOLDER

`run` uses one core and resumes. Start it again to use another core: each process claims one agent
on one task at a time. `store` writes the package's board.json, and the manual's tables and figures.
"""

import contextlib
import json
import re
import sys
import time
from pathlib import Path

from crmac_agents.folders import sole_use
from crmac_agents.outputs import write_png
from crmac_agents.suite.learning_figures import curves_figure, dial_figure
from crmac_agents.suite.learning_tables import cumulative_table, summary_table
from crmac_agents.suite.record import (
    BOARD_BUDGET,
    BOARD_FILE,
    SUITE_FORMAT,
    Trial,
    load_suite,
    unbudgeted,
)
from crmac_agents.suite.running import trials_of
from crmac_agents.suite.table import table, upright
from crmac_agents.suite.tasks import ALL_TASKS, FAMILIES, task_names
from crmac_baselines.support.storage import write_text
from crmac_gym import CrmacEnv

ROOT = Path(__file__).parents[1]
GENERATED = re.compile(r"(?s)(<!-- From benchmarks/board.py -->\n).*?(<!-- End -->\n)")
SEEDS = (0, 1, 2)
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
                trials = trials_of(
                    source, [task], SEEDS, None, own, "joblib", 1, None, BOARD_BUDGET
                )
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


def as_shipped(trial, agent):
    """With no trace of this machine, and curves to five digits but for their last point."""
    curve = [(steps, float(f"{regret:.5g}")) for steps, regret in trial.curve[:-1]]
    own = {"policy": agent, "kind": "shipped", "folder": None, "version": None, "seconds": None}
    return trial.model_copy(update=own | {"curve": curve + trial.curve[-1:]})


def store(folder):
    trials = [
        as_shipped(trial, agent)
        for agent, (_, tasks) in AGENTS.items()
        for task in tasks
        for trial in finished(folder, agent, task)
    ]
    yardsticks = {trial.task: unbudgeted().yardsticks[trial.task] for trial in trials}
    # A line for each trial is half the size of `Suite.save`'s file.
    lines = (json.dumps(x.model_dump(exclude_defaults=True), separators=(",", ":")) for x in trials)
    frame = json.dumps(SUITE_FORMAT.stamped({"yardsticks": yardsticks, "trials": []}))
    write_text(BOARD_FILE, frame.replace("[]", "[\n" + ",\n".join(lines) + "\n]") + "\n")

    board, page = load_suite(BOARD_FILE), ROOT / "docs" / "suite.md"
    before, start, end, after = GENERATED.split(page.read_text(encoding="utf-8"))
    write_text(page, f"{before}{start}\n{as_markdown(board)}\n{end}{after}")
    write_png(ROOT / "docs" / "images" / "board-curves.png", curves_figure(board))
    write_png(ROOT / "docs" / "images" / "board-families.png", dial_figure(board, list(FAMILIES)))
    if missing := sum(len(tasks) for _, tasks in AGENTS.values()) * len(SEEDS) - len(trials):
        sys.exit(f"Stored {len(trials)} trials, and {missing} are still to run.")


def as_markdown(board):
    parts = {
        "The ranking:": summary_table(board),
        "The final policy, in percent of the optimum:": upright(*table(board)),
        "What each agent lost while it learned:": upright(*cumulative_table(board)),
    }
    texts = []
    for title, (header, rows) in parts.items():
        lines = (
            "| " + " | ".join(cells) + " |\n" for cells in [header, ["---"] * len(header), *rows]
        )
        texts.append(f"{title}\n\n{''.join(lines)}")
    return "\n".join(texts)


if __name__ == "__main__":
    {"run": run, "progress": progress, "store": store}[sys.argv[1]](
        Path(sys.argv[2]), *sys.argv[3:]
    )
