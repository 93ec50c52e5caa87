"""Training an agent on the suite's tasks, as the cells of a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from crmac_agents.importing import import_named, names_an_import
from crmac_agents.learners import LEARNERS
from crmac_agents.suite.files import write_files
from crmac_agents.suite.record import Suite, Trial, load_suite
from crmac_agents.suite.tasks import TASKS, Task
from crmac_agents.sweep import plan_cells, run_cells
from crmac_agents.sweep.backends import make_backend
from crmac_agents.sweep.cells import Cell
from crmac_agents.sweep.trainer import Trainer, TrainingFunction
from crmac_baselines.support.storage import PathLike
from crmac_gym.support.inputs import check_count, choose

_USUAL_FOLDER = Path("runs", "suite")


def run_suite(
    agent: str | TrainingFunction | None = None,
    *,
    tasks: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    hyperparameters: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    backend: str = "joblib",
    jobs: int | None = None,
    address: str | None = None,
) -> Suite:
    """The shipped results, and beside them those of `agent`, trained once for each task and seed.

    `agent` is a packaged learner's name, or a function from an env and a seed to a policy, itself
    or as `"module:function"`. Finished cells are kept in `out`, or else in `runs/suite`, so the
    same call resumes. With `out`, the table is written there as JSON, CSV, LaTeX and a picture.
    """
    listed = [tasks] if isinstance(tasks, str) else tasks
    names = list(dict.fromkeys(choose("task", name, TASKS) for name in listed or TASKS))
    shipped = load_suite()
    suite = Suite(
        yardsticks={name: shipped.yardsticks[name] for name in names},
        trials=[trial for trial in shipped.trials if trial.task in names],
    )
    if agent is not None:
        seeds = list(dict.fromkeys(check_count("seed", seed, low=0) for seed in seeds))
        planned = _plan(agent, names, bool(listed), seeds, hyperparameters or {})
        folder, runner = Path(out or _USUAL_FOLDER), make_backend(backend, jobs, address)
        outcomes = run_cells([cell for _, cell in planned], folder, runner)
        suite.trials += [
            Trial(task=task, policy=cell.policy, kind="trained", seed=cell.seed, **dict(outcome))
            for (task, cell), outcome in zip(planned, outcomes, strict=True)
        ]
    elif hyperparameters:
        raise ValueError("Hyperparameters need a learner to train; name one, such as ppo.")
    if out is not None:
        write_files(suite, Path(out))
    return suite


def _plan(
    agent: str | TrainingFunction,
    names: list[str],
    asked_for: bool,
    seeds: list[int],
    hyperparameters: Mapping[str, Any],
) -> list[tuple[str, Cell]]:
    if isinstance(agent, str) and not names_an_import(agent):
        learner = choose("learner", agent, LEARNERS)
        playable = [name for name, task in TASKS.items() if learner in task.learners]
        if asked_for and (others := [name for name in names if name not in playable]):
            raise ValueError(
                f"{learner} cannot play {', '.join(others)}; it plays {', '.join(playable)}."
            )
        return [
            (name, cell)
            for name in names
            if name in playable
            for cell in plan_cells(
                TASKS[name].scenario, {}, [learner], seeds, hyperparameters, None
            )
        ]
    if hyperparameters:
        raise ValueError(
            "Hyperparameters are for the packaged learners; set yours in your function."
        )
    trainer = Trainer.of(import_named(agent) if isinstance(agent, str) else agent)
    title = agent if isinstance(agent, str) else getattr(agent, "__name__", "yours")
    return [
        (name, cell) for name in names for cell in _own_cells(TASKS[name], title, trainer, seeds)
    ]


def _own_cells(task: Task, title: str, trainer: Trainer, seeds: list[int]) -> list[Cell]:
    how = {"team": task.team, "env_keywords": {"price": 0.0} if task.constrained else {}}
    own = {"policy": title, "trainer": trainer.model_copy(update=how)}
    # The cells of any reference policy have all else that these need.
    cells = plan_cells(task.scenario, {}, task.references[:1], seeds, {}, None)
    return [cell.model_copy(update=own) for cell in cells]
