"""One cell of a sweep: what it is, how it runs, and its file."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from crmac_agents.learners import LEARNERS
from crmac_agents.overrides import apply_settings
from crmac_agents.runs import train
from crmac_agents.stored_score import Score
from crmac_agents.sweep.trainer import Trainer
from crmac_baselines import evaluate, make_policy
from crmac_baselines.evaluation.fallback import Scorer
from crmac_baselines.support.progress import no_progress
from crmac_baselines.support.storage import FileFormat
from crmac_gym import Scenario

CELL_FORMAT = FileFormat("sweep-cell", 1)


class Cell(BaseModel):
    """All that a worker needs, so that workers need no shared disk."""

    scenario: dict[str, Any]
    values: dict[str, Any]
    shadow_price: bool
    policy: str
    seed: int
    hyperparameters: dict[str, Any]
    episodes: int | None
    trainer: Trainer | None = Field(default=None, exclude=True)
    metrics: dict[str, str] | None = Field(default=None, exclude=True)  # not in its key

    @property
    def key(self) -> str:
        """Names the cell's file. Cells that differ in anything never share a result."""
        text = json.dumps(self.model_dump(), sort_keys=True, default=str)
        text += self.trainer.model_dump_json(exclude={"pickled"}) if self.trainer else ""
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class Outcome(BaseModel):
    score: Score | None = None
    steps: int | None = None
    seconds: float | None = None
    error: str | None = None


def run_cell(cell: Cell) -> tuple[Cell, Outcome]:
    started, steps = time.perf_counter(), None
    try:
        with no_progress():
            settings = cell.values | ({"price": "shadow"} if cell.shadow_price else {})
            scenario = apply_settings(Scenario.from_dict(cell.scenario), settings)
            if cell.metrics and cell.policy in LEARNERS:  # a bad formula would waste the training
                evaluate(
                    make_policy("random", scenario), scenario, episodes=50, metrics=cell.metrics
                )
            policy: Any
            if cell.trainer:
                policy = cell.trainer.train(scenario, cell.seed)
            elif cell.policy in LEARNERS:
                run = train(
                    cell.policy, scenario, seed=cell.seed, hyperparameters=cell.hyperparameters
                )
                policy, steps = run.policy, run.record.steps
            else:
                policy = make_policy(cell.policy, scenario)
            score = Score.of(
                Scorer(cell.episodes, cell.seed, metrics=cell.metrics)(policy, scenario)
            )
    except Exception as error:  # whatever went wrong, the other cells go on
        return cell, failure(error)
    return cell, Outcome(score=score, steps=steps, seconds=round(time.perf_counter() - started, 2))


def failure(error: BaseException) -> Outcome:
    return Outcome(error=f"{type(error).__name__}: {error}")


def save_outcome(path: Path, cell: Cell, outcome: Outcome) -> None:
    CELL_FORMAT.write_json(path, {"cell": cell.model_dump(), "outcome": outcome.model_dump()})


def load_outcome(path: Path) -> Outcome:
    with CELL_FORMAT.read_json(path) as content:
        return Outcome(**content["outcome"])
