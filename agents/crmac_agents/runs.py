"""Trains a packaged learner, keeps the run in a folder, and loads or resumes it from there."""

import contextlib
import importlib.metadata
import platform
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer

from crmac_agents import learners
from crmac_agents.folders import holds_files, sole_use
from crmac_agents.learners.base import (
    CHECKPOINTS,
    MODEL_FILE,
    POLICY_FILE,
    RECORD_FILE,
    Learner,
    Settings,
)
from crmac_agents.learners.network import HistoryNetwork, NetworkPolicy, TeamNetwork
from crmac_agents.learners.origin import Origin, differing_keys, refuse_differences
from crmac_agents.learners.policy_file import TrainedPolicy, load_with_origin, save_policy
from crmac_agents.learners.scales import Scales
from crmac_baselines.api.preparing import policy_on_problem
from crmac_baselines.problems import problem_to_solve
from crmac_baselines.scoring.simulation import simulate
from crmac_baselines.scoring.warm_up import episodes_for
from crmac_baselines.support.episodes import HELD_OUT_SEED, standard_error
from crmac_baselines.support.problem_like import ProblemLike
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.storage import FileFormat, PathLike, check_writable
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.model.rules import reward
from crmac_gym.scenario import as_stored
from crmac_gym.support.inputs import check_count, choose

__all__ = ["Run", "load_run", "resume", "train"]

RUN_FORMAT = FileFormat("run", 2)  # 2 added `scales`, without which a run would resume wrongly
_PACKAGES = ("crmac-gym", "gymnasium", "numpy", "numba", "stable-baselines3", "torch")
_CURVE_USER_SLOTS = 400_000  # simulated for each point
_ALLOWED_EXCESS = 0.05  # the share by which a constrained run may end over its limit without a note
_CLOSE_CALL_EFFORT = 10  # times as many slots are simulated if the usual number cannot tell


class CurvePoint(BaseModel):
    """The policy at one moment of training, scored by simulation on fixed episodes.

    Attributes:
        steps: The steps trained so far.
        episode_return: The mean return.
        stderr: Its standard error.
        interference: The mean cost per slot.
        multiplier: The price that a constrained learner has reached. For any other it is None.
        interference_stderr: The standard error of the interference.
    """

    steps: int
    episode_return: float
    stderr: float
    interference: float
    multiplier: float | None
    interference_stderr: float = 0.0  # runs of format 1 did not record it

    @model_serializer(mode="wrap")
    def _as_recorded(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: x for name, x in dump(self).items() if name in self.model_fields_set}


class RunRecord(BaseModel):
    """What `run.json` holds: how a run was set up, how far it got, and its learning curve.

    Attributes:
        learner: The learner's name.
        scenario: The scenario's fields, which `Scenario.from_dict` reads.
        hyperparameters: All of the learner's settings.
        seed: The training seed.
        versions: Those of Python and the main packages.
        steps: The steps trained so far.
        seconds: The time that they took.
        curve: The learning curve.
        scales: The sizes of throughput and cost that a deep learner measured, and divides by.
    """

    learner: str
    scenario: dict[str, Any]
    hyperparameters: Settings
    seed: int
    versions: dict[str, str]
    steps: int = 0
    seconds: float = 0.0
    curve: list[CurvePoint] = []
    scales: Scales | None = None  # None if the learner works in the user's units

    @property
    def finished(self) -> bool:
        """Whether the run has reached its planned number of steps."""
        return bool(self.steps >= self.hyperparameters["steps"])

    @property
    def note(self) -> str | None:
        """What a user must know before relying on the policy, if anything."""
        if self.steps <= (first_update := self.hyperparameters.get("learning_starts", -1)):
            return (
                f"{self.learner} is untrained: it stopped at {self.steps:,} steps, and "
                f"learning_starts is {first_update:,}. Train for more steps."
            )
        if not (self.curve and learners.LEARNERS[self.learner].constrained):
            return None
        last, limit = self.curve[-1], self.scenario["interference_limit"]
        if last.interference - 2 * last.interference_stderr <= (1 + _ALLOWED_EXCESS) * limit:
            return None
        excess = f"{last.interference / limit:.3g} times its limit" if limit else "over its limit"
        return (
            f"{self.learner} ended with an interference of {last.interference:.3g}, which is "
            f"{excess} of {limit:.3g}. Train for more steps, or raise multiplier_rate."
        )


@dataclass(frozen=True)
class Run:
    """A training run, as `train`, `resume` and `load_run` give it.

    Attributes:
        record: How the run was set up, how far it got, and its learning curve.
        policy: The policy at the last saved step. It has `predict`, and `evaluate` scores it.
    """

    record: RunRecord
    policy: TrainedPolicy

    @property
    def scenario(self) -> Scenario:
        """The scenario that it trained on."""
        return self.policy.problem.scenario

    @property
    def note(self) -> str | None:
        """Says so if a constrained run is over its limit, or if a run never began to learn."""
        return self.record.note


def train(
    learner: str,
    problem: ProblemLike = "default",
    *,
    seed: int = 0,
    hyperparameters: Mapping[str, object] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Run:
    """Train one of the packaged learners.

    If the run has a `note`, that is also given as a warning.

    Args:
        learner: `ppo`, `ppo-lagrangian`, `dqn`, `sac`, `ippo` or `post-decision`. All but the last
            need the `train` extra.
        problem: A scenario, a preset's name, a mapping of fields, a file's path, or an env, of
            which only the scenario is used.
        seed: The seed of the episodes and of the learner.
        hyperparameters: Changes to the learner's settings, such as `{"steps": 100_000}`.
        out: A folder in which the run is saved as it goes, and on Ctrl-C. If None, nothing is
            saved.
        overwrite: Whether to replace what `out` holds.

    Returns:
        The run, with its final policy.

    Raises:
        OSError: If `out` cannot be written, which is checked before any training.
        ValueError: If a name or setting is bad, the learner does not cover the problem, `out` is
            not empty and `overwrite` is False, or another run is writing to `out`.

    Example:
        >>> from crmac_agents.runs import train
        >>> from crmac_baselines import evaluate
        >>> run = train("post-decision", "small", hyperparameters={"steps": 10_000})
        >>> evaluate(run.policy, run.scenario).share_of_optimum > 0.95
        True
    """
    folder, resolved = None if out is None else Path(out), problem_to_solve(problem)
    if not resolved.quantised:
        raise ValueError("The packaged learners train on quantised scenarios only.")
    if resolved.episodes:
        raise ValueError(
            "The packaged learners train on a scenario's distributions, not on an env's "
            "episodes=[...]. Fit the scenario with Scenario.fit, or train your own agent on "
            "that env."
        )
    if folder is not None and not overwrite:
        _require_empty(folder)
    record = RunRecord(
        learner=choose("learner", learner, learners.LEARNERS),
        scenario=as_stored(resolved.scenario.to_dict()),
        hyperparameters=learners.hyperparameters(learner, hyperparameters),
        seed=check_count("seed", seed, low=0, high=2**32 - 1),
        versions=_versions(),
    )
    training = _Training(record, folder)  # refuses bad settings before the folder is touched
    if folder is None:
        return _with_warning(training.run())
    with sole_use(folder):
        if not overwrite:
            _require_empty(folder)  # another run may have come and gone since
        # The record is written last, so a kill never leaves the old one with a new policy.
        (folder / RECORD_FILE).unlink(missing_ok=True)
        return _with_warning(training.run())


def resume(folder: PathLike, steps: int | None = None) -> Run:
    """Go on with a stopped run, from its saved weights and optimiser.

    Args:
        folder: The run's folder, where it goes on being saved.
        steps: A new total of steps. If None, it is the planned number.

    Returns:
        The run, with its final policy. One that has reached the total is returned as it is.

    Raises:
        OSError: If the folder cannot be written, which is checked before any training.
        ValueError: If the folder holds no whole run, its files are damaged or do not belong
            together, or another run is writing to it. The files are then left as they were.
    """
    if (stopped := _replanned(folder, steps)).record.finished:
        return _with_warning(stopped)
    with sole_use(Path(folder)):
        stopped = _replanned(folder, steps)  # again, now that nobody else can change it
        try:
            training = _Training(stopped.record, Path(folder))
        except KeyError as error:
            raise ValueError(
                f"Cannot resume: {Path(folder, RECORD_FILE)} lacks the hyperparameter {error}."
            ) from None
        training.learner.steps = stopped.record.steps
        training.learner.multiplier = stopped.record.curve[-1].multiplier
        training.learner.scales = stopped.record.scales
        training.learner.restore(Path(folder), stopped.policy, _origin(stopped.record))
        return _with_warning(training.run())


def load_run(folder: PathLike) -> Run:
    """Read a run. This needs no torch and opens no pickle.

    Args:
        folder: The folder that `train` or `crmac train` wrote.

    Returns:
        The run, with its policy at the last saved step.

    Raises:
        ValueError: If the folder holds no run, or its record or policy is damaged, from a newer
            release, or another run's.
    """
    path, policy_path = Path(folder, RECORD_FILE), Path(folder, POLICY_FILE)
    if not path.is_file():
        raise ValueError(f"{folder} is not a run folder: it has no {RECORD_FILE}.")
    with RUN_FORMAT.read_json(path) as content:
        record = RunRecord(**content)
        record.learner = choose("learner", record.learner, learners.LEARNERS)
        if not (record.curve and {"steps", "rewards"} <= record.hyperparameters.keys()):
            raise ValueError("its learning curve or hyperparameters are incomplete")
        if record.steps != record.curve[-1].steps:
            raise ValueError("its learning curve does not end at its steps")
    if not policy_path.is_file():
        raise ValueError(f"{folder} holds no whole run: it has no {POLICY_FILE}.")
    policy, origin = load_with_origin(policy_path)  # at once, as a live run may be writing
    with RUN_FORMAT.blaming(path):
        scenario = Scenario.from_dict(record.scenario)
    if origin is not None:
        differences = origin.differences(_origin(record))
    else:
        differences = differing_keys(dict(policy.problem.scenario), dict(scenario))
        differences += [] if _is_of_learner(policy, record) else ["learner"]
    refuse_differences(policy_path, RECORD_FILE, differences)
    return Run(record, policy)


def _origin(record: RunRecord, previous_steps: int = 0) -> Origin:
    return Origin(
        **record.model_dump(include={"learner", "scenario", "seed", "steps"}),
        hyperparameters={name: x for name, x in record.hyperparameters.items() if name != "steps"},
        previous_steps=previous_steps,
    )


def _is_of_learner(policy: TrainedPolicy, record: RunRecord) -> bool:
    """Whether the recorded learner makes this kind of policy."""
    kind = learners.LEARNERS[record.learner]
    slots = policy.history.slots if isinstance(policy, HistoryNetwork) else 0
    return (
        isinstance(policy, NetworkPolicy | TeamNetwork) == kind.needs_train_extra
        and isinstance(policy, TeamNetwork) == kind.team
        and policy.problem.actions == kind.actions
        and slots == record.hyperparameters.get("history", 0)
    )


def _with_warning(run: Run) -> Run:
    if run.note is not None:
        warnings.warn(run.note, stacklevel=3)
    return run


def _replanned(folder: PathLike, steps: int | None) -> Run:
    run = load_run(folder)
    if steps is not None:
        run.record.hyperparameters["steps"] = check_count("steps", steps)
    return run


def _require_empty(folder: Path) -> None:
    if holds_files(folder):
        raise ValueError(f"{folder} is not empty; pick another, or pass --resume or --overwrite.")


class _Training:
    """Drives one learner, and measures and saves it at each point of its learning curve."""

    def __init__(self, record: RunRecord, folder: Path | None) -> None:
        if folder is not None:
            check_writable(*(folder / name for name in (RECORD_FILE, POLICY_FILE, MODEL_FILE)))
        self._record, self._folder, self._saved_steps = record, folder, record.steps
        self._scenario = Scenario.from_dict(record.scenario)
        kind = learners.learner_class(record.learner)
        self.learner: Learner = kind(self._scenario, record.hyperparameters, record.seed)

    def run(self) -> Run:
        record, total = self._record, self._record.hyperparameters["steps"]
        self._started = time.perf_counter() - record.seconds
        with ProgressBar(f"Training {record.learner}", total, delay_seconds=0) as progress:
            progress.advance(record.steps)

            def report() -> None:
                progress.advance(self.learner.steps - record.steps)
                record.steps = self.learner.steps
                if self._point_is_due():
                    self._checkpoint()

            try:
                self.learner.learn(report)
            except KeyboardInterrupt:
                self._checkpoint()
                raise
            progress.advance(total - record.steps)
        return self._checkpoint(final=True)

    def _point_is_due(self) -> bool:
        record = self._record
        if not record.curve:
            return True
        interval: float = record.hyperparameters["steps"] / CHECKPOINTS
        return record.steps // interval > record.curve[-1].steps // interval

    def _checkpoint(self, final: bool = False) -> Run:
        record, policy = self._record, self.learner.policy()
        record.steps, record.scales = self.learner.steps, self.learner.scales
        point = self._measure(policy, _CURVE_USER_SLOTS)
        if final and self._is_close_call(point):
            point = self._measure(policy, _CLOSE_CALL_EFFORT * _CURVE_USER_SLOTS)
        earlier = [past for past in record.curve if past.steps < record.steps]
        record.curve = [*earlier, point]
        record.seconds = round(time.perf_counter() - self._started, 1)
        if self._folder is not None:
            origin = _origin(record, self._saved_steps)
            self.learner.save(self._folder, origin)
            save_policy(policy, self._folder / POLICY_FILE, origin)
            RUN_FORMAT.write_json(self._folder / RECORD_FILE, record.model_dump())
            self._saved_steps = record.steps
        return Run(record, policy)

    def _is_close_call(self, point: CurvePoint) -> bool:
        """Whether noise could decide if a constrained run gets a note."""
        allowed = (1 + _ALLOWED_EXCESS) * self._scenario.interference_limit
        close = abs(point.interference - allowed) < 4 * point.interference_stderr
        return close and learners.LEARNERS[self._record.learner].constrained

    def _measure(self, policy: TrainedPolicy, user_slots: int) -> CurvePoint:
        scenario = self._scenario
        problem = Problem(scenario, policy.problem.actions, rewards="expected")
        episodes = episodes_for(user_slots // scenario.n_users, scenario)
        with policy_on_problem(policy, problem, deterministic=True) as pair:
            totals = simulate(pair.policy, problem, episodes, seed=HELD_OUT_SEED)
        returns, interferences = reward(scenario.price, *totals), totals[1] / scenario.horizon
        return CurvePoint(
            steps=self.learner.steps,
            episode_return=_significant(returns.mean()),
            stderr=_significant(standard_error(returns)),
            interference=_significant(interferences.mean()),
            interference_stderr=_significant(standard_error(interferences)),
            multiplier=self.learner.multiplier,
        )


def _significant(value: float) -> float:
    return float(f"{value:.7g}")


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
