"""Defines one grid point of a sweep, trains and scores its policy, and stores its result."""

import hashlib
import json
import time
import traceback
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from crmac_agents.learners import LEARNERS
from crmac_agents.learners.base import RECORD_FILE
from crmac_agents.overrides import apply_settings
from crmac_agents.runs import Run, load_run, train
from crmac_agents.stored_score import Score
from crmac_agents.sweep.task_scores import score_on_task
from crmac_agents.sweep.trained_policy import ReturnedPolicy
from crmac_agents.sweep.trainer import PickledTrainingFunction
from crmac_baselines import evaluate, make_policy
from crmac_baselines.support.progress import no_progress
from crmac_baselines.support.storage import FileFormat
from crmac_gym import Scenario

POINT_FORMAT = FileFormat("sweep-cell", 1)


class GridPoint(BaseModel):
    """All that a worker needs, so that workers need no shared disk."""

    scenario: dict[str, Any]
    values: dict[str, Any]
    shadow_price: bool
    policy: str
    seed: int
    hyperparameters: dict[str, Any]
    episodes: int | None
    trainer: PickledTrainingFunction | None = Field(default=None, exclude=True)
    # These are not in its key.
    metrics: dict[str, str] | None = Field(default=None, exclude=True)
    constrained: bool = Field(default=False, exclude=True)
    folder: Path | None = Field(default=None, exclude=True)  # for a worker that shares this disk

    @property
    def key(self) -> str:
        """Names the point's file. Points that differ in anything never share a result."""
        text = json.dumps(self.model_dump(), sort_keys=True, default=str)
        text += self.trainer.model_dump_json(exclude={"pickled"}) if self.trainer else ""
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class PointResult(BaseModel):
    score: Score | None = None
    steps: int | None = None
    seconds: float | None = None
    error: str | None = None
    held_out: bool = False  # older points were simulated on their own seed's episodes
    note: str | None = None  # how the score may differ from that of the agent as it was trained
    remark: str | None = None  # how it was scored, and what could not be saved
    yardstick: Score | None = None  # if simulated: the optimum's score on the same episodes
    traceback: str | None = Field(default=None, exclude=True)
    folder: str | None = Field(default=None, exclude=True)  # of its policy or its traceback


def run_point(point: GridPoint) -> tuple[GridPoint, PointResult]:
    started, steps = time.perf_counter(), None
    unsaved: list[str] = []
    folder = point.folder if point.folder and point.folder.parent.is_dir() else None
    try:
        with no_progress():
            settings = point.values | ({"price": "shadow"} if point.shadow_price else {})
            scenario = apply_settings(Scenario.from_dict(point.scenario), settings)
            if point.trainer:
                trained = point.trainer.train(scenario, point.seed)
                if folder:
                    unsaved = trained.save(folder)
            elif point.policy in LEARNERS:
                run = _run_of(point, scenario, folder)
                trained, steps = ReturnedPolicy(run.policy, note=run.note), run.record.steps
            else:
                trained = ReturnedPolicy(make_policy(point.policy, scenario))
            env = trained.env_to_score(scenario)
            score, optimum_score, notes = score_on_task(
                trained.policy, scenario, env, point.episodes, point.metrics, point.constrained
            )
    except (Exception, SystemExit) as error:  # whatever went wrong, the other points go on
        return point, failure(error)
    return point, PointResult(
        score=score,
        steps=steps,
        seconds=round(time.perf_counter() - started, 2),
        held_out=True,
        note=_joined(trained.note, *notes.caveats),
        remark=_joined(*notes.method, *unsaved),
        yardstick=optimum_score,
    )


def _joined(*notes: str | None) -> str | None:
    return " ".join(filter(None, notes)) or None


def _run_of(point: GridPoint, scenario: Scenario, folder: Path | None) -> Run:
    """One that was finished before, as for other metrics, is not trained again."""
    if folder and (folder / RECORD_FILE).exists():
        try:
            if (kept := load_run(folder)).record.finished:
                return kept
        except ValueError as error:
            raise ValueError(f"{error} (To train this run again, delete {folder}.)") from None
    if point.metrics:  # a bad formula would waste the training
        evaluate(make_policy("random", scenario), scenario, episodes=50, metrics=point.metrics)
    how: dict[str, Any] = {"seed": point.seed, "hyperparameters": point.hyperparameters}
    return train(point.policy, scenario, out=folder, overwrite=True, **how)


def failure(error: BaseException) -> PointResult:
    lines = traceback.format_exception(error)
    return PointResult(error=f"{type(error).__name__}: {error}", traceback="".join(lines))


def save_result(path: Path, point: GridPoint, result: PointResult) -> None:
    POINT_FORMAT.write_json(path, {"cell": point.model_dump(), "outcome": result.model_dump()})


def load_result(path: Path) -> PointResult:
    with POINT_FORMAT.read_json(path) as content:
        return PointResult(**content["outcome"])
