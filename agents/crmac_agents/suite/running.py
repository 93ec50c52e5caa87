"""Trains an agent on the suite's tasks, with each task and seed as a grid point of a sweep."""

import contextlib
import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from crmac_agents.folders import sole_use
from crmac_agents.importing import import_named, names_an_import
from crmac_agents.learners import LEARNERS
from crmac_agents.suite.budgets import check_takes_budget, keeps_to, settings_for, why_not_ranked
from crmac_agents.suite.files import write_files
from crmac_agents.suite.record import BOARD_BUDGET, BOARD_FILE, Suite, Trial, load_suite, unbudgeted
from crmac_agents.suite.tasks import ALL_TASKS, Task, task_names
from crmac_agents.sweep import plan_grid, run_grid
from crmac_agents.sweep.backends import make_backend
from crmac_agents.sweep.grid_points import GridPoint
from crmac_agents.sweep.planning import NOT_FOR_OWN_FUNCTIONS
from crmac_agents.sweep.trainer import PickledTrainingFunction, TrainingFunction
from crmac_baselines.support.episodes import MAX_TRAINING_SEED
from crmac_baselines.support.storage import PathLike, check_writable
from crmac_gym.support.inputs import check_count, choose

_USUAL_FOLDER = Path("runs", "suite")
_NAMELESS = ("<lambda>", "yours")


def run_suite(
    agent: str | TrainingFunction | None = None,
    *,
    tasks: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    hyperparameters: Mapping[str, object] | None = None,
    out: PathLike | None = None,
    backend: str = "joblib",
    jobs: int | None = None,
    address: str | None = None,
    budget: int | None = None,
) -> Suite:
    """Train an agent once for each task and seed, and set it beside the shipped results.

    Finished runs are kept, so the same call resumes.

    Args:
        agent: A packaged learner's name, or your function from an env and a seed to a policy or to
            (policy, env). With a budget, that is its third argument. The function may be given as
            `"module:function"`. If None, nothing is trained.
        tasks: Some of `default`, `constrained`, `fading`, `solar`, `hidden`, `dense` and `team`. If
            None, it is all of those that the agent can play. There are also `queue`, `age` and
            `sharing`, and the families `save-up`, `noise` and `users`, whole or as in `save-up-8`.
        seeds: The training seeds.
        hyperparameters: Changes to a packaged learner's settings.
        out: The folder for the runs, and for the table as JSON, CSV, LaTeX and a picture. The table
            keeps the agents that it already has. A budget adds the curves and the ranking. If None,
            runs go to `runs/suite` and no table is written.
        backend: `"joblib"` or `"ray"`.
        jobs: The most runs at a time. If None, it is one for each core.
        address: A Ray cluster to join. If None, Ray starts a private instance.
        budget: The steps that each run may take. They are counted, and so is the exact regret of
            training. The results then hold only trials of this budget, which at 100,000 include
            the shipped board's. If None, training is neither limited nor watched.

    Returns:
        The shipped trials and the agent's. One that failed has an `error` and no score.

    Raises:
        OSError: If `out` cannot be written, which is checked before any training.
        ValueError: If a name is unknown, or a packaged learner cannot play a task that is named,
            or `out` holds trials of another budget.
    """
    trials = trials_of(agent, tasks, seeds, hyperparameters, out, backend, jobs, address, budget)
    for note in dict.fromkeys(trial.note for trial in trials if trial.note):
        warnings.warn(note, stacklevel=2)
    return tabled(trials, tasks, out, budget)


def trials_of(
    agent: str | TrainingFunction | None,
    tasks: Sequence[str] | None,
    seeds: Sequence[int],
    hyperparameters: Mapping[str, object] | None,
    out: PathLike | None,
    backend: str,
    jobs: int | None,
    address: str | None,
    budget: int | None = None,
) -> list[Trial]:
    names = task_names(tasks)
    budget = None if budget is None else check_count("budget", budget)
    if out is not None:
        check_writable(*(Path(out, f"suite.{kind}") for kind in ("json", "csv", "tex", "png")))
    _stored_trials(out, budget)  # a table that cannot be read is refused before any training
    if agent is None:
        if hyperparameters:
            raise ValueError("Hyperparameters need a learner to train; name one, such as ppo.")
        return []
    seeds = list(dict.fromkeys(check_count("seed", seed, 0, MAX_TRAINING_SEED) for seed in seeds))
    planned = _plan(agent, names, bool(tasks), seeds, hyperparameters or {}, budget)
    points = [
        point.model_copy(update={"constrained": ALL_TASKS[task].constrained, "budget": budget})
        for task, point in planned
    ]
    results = run_grid(points, Path(out or _USUAL_FOLDER), make_backend(backend, jobs, address))
    trainer = points[0].trainer if points else None
    version = trainer.fingerprint if trainer else repr(sorted((hyperparameters or {}).items()))
    known: dict[str, Any] = {"kind": "trained", "version": version, "budget": budget}
    return [
        _judged(Trial(task=task, policy=point.policy, seed=point.seed, **dict(result) | known))
        for (task, point), result in zip(planned, results, strict=True)
    ]


def _judged(trial: Trial) -> Trial:
    if trial.budget is None:
        return trial
    steps = trial.steps or 0
    trial.ranked = trial.score is not None and keeps_to(trial.budget, steps)
    if trial.score is not None and not trial.ranked:
        trial.remark = " ".join(filter(None, [why_not_ranked(trial.budget, steps), trial.remark]))
    return trial


def tabled(
    trials: list[Trial],
    tasks: Sequence[str] | None,
    out: PathLike | None,
    budget: int | None = None,
) -> Suite:
    """One agent's trials, after the shipped ones and those in `out`, where all are written."""
    with sole_use(Path(out), wait_seconds=60) if out is not None else contextlib.nullcontext():
        shipped, trained = _shipped_trials(budget), _added(_stored_trials(out, budget), trials)
        if budget is None or tasks:
            names = task_names(tasks)
        else:
            names = [] if trained else [trial.task for trial in shipped]
        names += [trial.task for trial in trained]
        listed = [*(x.model_copy(deep=True) for x in shipped if x.task in names), *trained]
        if not listed:
            raise ValueError(
                f"No agent has run these tasks at a budget of {budget:,}. Name one to train, or "
                f"see the shipped board, whose budget is {BOARD_BUDGET}."
            )
        ran = {trial.task for trial in listed}
        yardsticks = {name: unbudgeted().yardsticks[name] for name in names if name in ran}
        suite = Suite(yardsticks=yardsticks, trials=listed)
        if out is not None:
            write_files(suite, Path(out))
    return suite


def _shipped_trials(budget: int | None) -> list[Trial]:
    if budget is None:
        return unbudgeted().trials
    return load_suite(BOARD_FILE).trials if budget == BOARD_BUDGET else []


def _stored_trials(out: PathLike | None, budget: int | None) -> list[Trial]:
    if out is None or not (path := Path(out, "suite.json")).exists():
        return []
    trials = [trial for trial in load_suite(path).trials if trial.kind == "trained"]
    if trials and (theirs := trials[0].budget) != budget:
        held = "no budget" if theirs is None else f"a budget of {theirs}"
        raise ValueError(
            f"The trials in {out} have {held}, and only trials of one budget share a table. "
            f"Run with {held}, or pick another folder."
        )
    return trials


def _added(stored: list[Trial], new: list[Trial]) -> list[Trial]:
    """A named function replaces its earlier version on its tasks. Any other gets its own row."""
    if not new:
        return stored
    name, redone = new[0].policy, {(trial.task, trial.seed) for trial in new}
    others = [trial for trial in stored if trial.version not in (None, new[0].version)]
    if name in (*LEARNERS, *_NAMELESS):
        titles = itertools.chain([name], (f"{name} #{number}" for number in itertools.count(2)))
        name = next(title for title in titles if all(x.policy != title for x in others))
    tasks = {trial.task for trial in new}
    redone |= {(x.task, x.seed) for x in others if x.policy == name and x.task in tasks}
    kept = [x for x in stored if x.policy != name or (x.task, x.seed) not in redone]
    return [*kept, *(trial.model_copy(update={"policy": name}) for trial in new)]


def _plan(
    agent: str | TrainingFunction,
    names: list[str],
    asked_for: bool,
    seeds: list[int],
    hyperparameters: Mapping[str, object],
    budget: int | None,
) -> list[tuple[str, GridPoint]]:
    if isinstance(agent, str) and not names_an_import(agent):
        learner = choose("learner", agent, LEARNERS)
        playable = [name for name, task in ALL_TASKS.items() if learner in task.learners]
        if asked_for and (others := [name for name in names if name not in playable]):
            raise ValueError(
                f"{learner} cannot play {', '.join(others)}; it plays {', '.join(playable)}."
            )
        tasks = {name: ALL_TASKS[name] for name in names if name in playable}
        return [
            (name, point)
            for name, task in tasks.items()
            for point in plan_grid(
                task.scenario,
                {},
                [learner],
                seeds,
                task.settings_of(learner, hyperparameters)
                if budget is None
                else settings_for(budget, learner, task, hyperparameters),
                task.episodes,
            )
        ]
    if hyperparameters:
        raise ValueError(NOT_FOR_OWN_FUNCTIONS)
    function = import_named(agent) if isinstance(agent, str) else agent
    trainer = PickledTrainingFunction.of(function)
    check_takes_budget(function, budget)
    title = agent if isinstance(agent, str) else getattr(agent, "__name__", "yours")
    return [
        (name, point)
        for name in names
        for point in _own_points(ALL_TASKS[name], title, trainer, seeds)
    ]


def _own_points(
    task: Task, title: str, trainer: PickledTrainingFunction, seeds: list[int]
) -> list[GridPoint]:
    keywords = {"price": 0.0} if task.constrained else dict(task.changes)
    how = {"team": task.team, "env_id": task.env_id, "env_keywords": keywords}
    own = {"policy": title, "trainer": trainer.model_copy(update=how)}
    # The points of any reference policy have all else that these need.
    points = plan_grid(task.scenario, {}, task.references[:1], seeds, {}, task.episodes)
    return [point.model_copy(update=own) for point in points]
