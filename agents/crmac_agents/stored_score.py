"""Defines `Score`, which is an `Evaluation` as plain data for files and JSON output."""

import math
from typing import Any

import numpy as np
from pydantic import BaseModel, SerializerFunctionWrapHandler, field_validator, model_serializer

from crmac_baselines import Evaluation

Figure = float | list[Any] | None  # a list has one for each user
_METRICS = "metrics", "metric_errors"


class Score(BaseModel):
    """An `Evaluation` as plain data, as stored results hold it. An undefined figure is None.

    Attributes:
        episode_return: The expected sum of an episode's rewards.
        throughput: The mean throughput per slot.
        interference: The mean cost per slot.
        regret: The optimal return less this one.
        share_of_optimum: The return over the optimal one.
        stderr: The standard error of the return, which is 0 for an exact score.
        episodes: The number of simulated episodes, or None for an exact score.
        regret_stderr: The regret's standard error, where the optimum played the same episodes.
        metrics: The metrics that were asked for, by name.
        metric_errors: Their standard errors.
    """

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float | None
    episodes: int | None
    regret_stderr: float | None = None
    metrics: dict[str, Figure] = {}
    metric_errors: dict[str, Figure] = {}

    @field_validator("share_of_optimum", "stderr", "regret_stderr")
    @classmethod
    def _defined(cls, value: float | None) -> float | None:
        return None if value is None or math.isnan(value) else value

    @field_validator(*_METRICS, mode="before")
    @classmethod
    def _as_data(cls, figures: dict[str, Any]) -> dict[str, Any]:
        arrays = {name: np.array(value, dtype=np.float64) for name, value in figures.items()}
        return {name: np.ma.masked_invalid(x).tolist() for name, x in arrays.items()}

    @model_serializer(mode="wrap")
    def _without_what_is_absent(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        absent = [] if self.metrics else list(_METRICS)
        if self.regret_stderr is None:
            absent.append("regret_stderr")
        return {name: x for name, x in dump(self).items() if name not in absent}

    @property
    def mean_queue(self) -> float | None:
        """The metric `queue`, averaged over the users, if it was measured."""
        by_user = self.metrics.get("queue")
        return float(np.mean(by_user)) if isinstance(by_user, list) else None

    def metric_text(self, name: str, digits: int = 4) -> str:
        """With its error if it is simulated, and for each user."""
        texts = []
        for value, error in zip(
            *map(_listed, (self.metrics[name], self.metric_errors[name])), strict=True
        ):
            text = "undefined" if value is None else f"{value:.{digits}g}"
            texts.append(f"{text} ± {error:.1g}" if error else text)
        return ", ".join(texts)

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Score":
        score = cls.model_validate(evaluation, from_attributes=True)
        paired = evaluation.regret_stderr != evaluation.stderr and evaluation.stderr > 0
        return score if paired else score.model_copy(update={"regret_stderr": None})


def _listed(figure: Figure) -> list[Any]:
    return figure if isinstance(figure, list) else [figure]
