"""Defines one grid point of a sweep, trains and scores its policy, and stores its result."""

import contextlib
import hashlib
import json
import sys
import time
import traceback
from pathlib import Path
from typing import Any

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from crmac_agents.learners import LEARNERS
from crmac_agents.learners.base import RECORD_FILE
from crmac_agents.overrides import apply_settings
from crmac_agents.runs import Run, load_run, train
from crmac_agents.stored_score import GainsFields, Score
from crmac_agents.sweep.task_scores import score_on_task
from crmac_agents.sweep.trained_policy import ReturnedPolicy
from crmac_agents.sweep.trainer import PickledTrainingFunction
from crmac_baselines import evaluate, make_policy
from crmac_baselines.api.recording.ledger import Ledger, counting_into
from crmac_baselines.support.progress import no_progress
from crmac_baselines.support.storage import FileFormat
from crmac_gym import Scenario
from crmac_gym.scenario import without_labels

POINT_FORMAT = FileFormat("sweep-cell", 1)
BUDGET_FIELDS = "budget", "cumulative_regret", "curve", "cumulative_violation", "ranked"
# A policy whose rule has changed gets other keys, so that no sweep reuses an older score of it.
_REVISIONS = {"fixed-fraction": "2"}
_UNITS_MEASURED = (
    "Before it learns, it plays 20,000 to 200,000 slots at random to set the units of its rewards. "
    "Those are not counted."
)


class MayHaveBudget(GainsFields):
    """Without a budget, it is stored as it was before there were any."""

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        absent = BUDGET_FIELDS if vars(self)["budget"] is None else ()
        return {name: x for name, x in dump(self).items() if name not in absent}


class GridPoint(MayHaveBudget):
    """All that a worker needs, so that workers need no shared disk."""

    scenario: dict[str, Any]
    values: dict[str, Any]
    shadow_price: bool
    policy: str
    seed: int
    hyperparameters: dict[str, Any]
    episodes: int | None
    budget: int | None = None  # if set, the steps of training are counted, with what they lose
    trainer: PickledTrainingFunction | None = Field(default=None, exclude=True)
    # These are not in its key.
    label: str | None = Field(default=None, exclude=True)  # if None, the policy's name
    stored: bool = Field(default=True, exclude=True)  # if not, it runs anew and keeps no policy
    metrics: dict[str, str] | None = Field(default=None, exclude=True)
    constrained: bool = Field(default=False, exclude=True)
    folder: Path | None = Field(default=None, exclude=True)  # for a worker that shares this disk

    @property
    def key(self) -> str:
        """Names the point's file. Points that differ in anything never share a result."""
        fields = self.model_dump() | {"scenario": without_labels(self.scenario)}
        text = json.dumps(fields, sort_keys=True, default=str)
        text += self.trainer.model_dump_json(exclude={"pickled"}) if self.trainer else ""
        text += _REVISIONS.get(self.policy, "")
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class PointResult(MayHaveBudget):
    score: Score | None = None
    steps: int | None = None
    seconds: float | None = None
    error: str | None = None
    held_out: bool = False  # older points were simulated on their own seed's episodes
    note: str | None = None  # how the score may differ from that of the agent as it was trained
    remark: str | None = None  # how it was scored, and what could not be saved
    yardstick: Score | None = None  # if simulated: the optimum's score on the same episodes
    budget: int | None = None
    cumulative_regret: float | None = None
    curve: list[tuple[int, float]] = Field(default_factory=list)
    cumulative_violation: float | None = None
    traceback: str | None = Field(default=None, exclude=True)
    folder: str | None = Field(default=None, exclude=True)  # of its policy or its traceback


def run_point(point: GridPoint) -> tuple[GridPoint, PointResult]:
    started = time.perf_counter()
    counted: dict[str, Any] = {}
    remarks: list[str] = []
    folder = point.folder if point.folder and point.folder.parent.is_dir() else None
    try:
        with no_progress(), contextlib.redirect_stdout(sys.stderr):  # as --json needs
            settings = point.values | ({"price": "shadow"} if point.shadow_price else {})
            scenario = apply_settings(Scenario.from_dict(point.scenario), settings)
            ledger = Ledger(scenario, point.budget, point.constrained) if point.budget else None
            with counting_into(ledger) if ledger else contextlib.nullcontext():
                if point.trainer:
                    trained = point.trainer.train(scenario, point.seed, point.budget)
                elif point.policy in LEARNERS:
                    run = _run_of(point, scenario, folder)
                    trained = ReturnedPolicy(run.policy, note=run.note)
                    counted = {"steps": run.record.steps}
                    remarks = [_UNITS_MEASURED] if ledger and run.record.scales else []
                else:
                    trained = ReturnedPolicy(make_policy(point.policy, scenario))
            if ledger:
                counted = {"budget": point.budget, **ledger.account()._asdict()}
                spaces = trained.note_on_spaces(ledger.observed)
                trained = trained._replace(note=_joined(trained.note, spaces))
            if point.trainer and point.stored and folder:
                remarks = trained.save(folder)
            env = trained.env_to_score(scenario)
            score, optimum_score, notes = score_on_task(
                trained.policy, scenario, env, point.episodes, point.metrics, point.constrained
            )
    except (Exception, SystemExit) as error:  # whatever went wrong, the other points go on
        return point, failure(error).model_copy(update=counted if point.budget else {})
    return point, PointResult(
        score=score,
        **counted,
        seconds=round(time.perf_counter() - started, 2),
        held_out=True,
        note=_joined(trained.note, *notes.caveats),
        remark=_joined(*notes.method, *remarks),
        yardstick=optimum_score,
    )


def _joined(*notes: str | None) -> str | None:
    return " ".join(filter(None, notes)) or None


def _run_of(point: GridPoint, scenario: Scenario, folder: Path | None) -> Run:
    """One that was finished before, as for other metrics, is not trained again.

    Under a budget it is, since its steps can only be counted as they are taken.
    """
    if folder and not point.budget and (folder / RECORD_FILE).exists():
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
