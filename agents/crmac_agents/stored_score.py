"""Defines `Score`, which is an `Evaluation` as plain data for files and JSON output."""

import math
from typing import Any

import numpy as np
from pydantic import BaseModel, SerializerFunctionWrapHandler, field_validator, model_serializer

from crmac_baselines import Evaluation

Figure = float | list[Any] | None  # a list has one for each user
_METRICS = "metrics", "metric_errors"
CONSTRAINED_FIGURES = "constrained_share", "cost_over_limit", "constrained_regret"
PER_SLOT_ERRORS = "throughput_stderr", "interference_stderr"
_LEFT_OUT_IF_NONE = "regret_stderr", *PER_SLOT_ERRORS, *CONSTRAINED_FIGURES


class GainsFields(BaseModel):
    """A field that an older pickle lacks takes its default."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        fields = type(self).model_fields
        for name in fields.keys() - vars(self).keys():
            vars(self)[name] = fields[name].get_default(call_default_factory=True)


class Score(GainsFields):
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
        throughput_stderr: The throughput's standard error, if simulated. Older files lack it.
        interference_stderr: The same for the interference.
        metrics: The metrics that were asked for, by name.
        metric_errors: Their standard errors.
        constrained: Whether the problem has no price and a limit that binds.
        constrained_share: With no price, the throughput within the limit over the best there is.
        cost_over_limit: With no price, the interference divided by its limit.
        constrained_regret: With no price, what that throughput falls short of the best by.
    """

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float | None
    episodes: int | None
    regret_stderr: float | None = None
    throughput_stderr: float | None = None
    interference_stderr: float | None = None
    metrics: dict[str, Figure] = {}
    metric_errors: dict[str, Figure] = {}
    constrained: bool = False
    constrained_share: float | None = None
    cost_over_limit: float | None = None
    constrained_regret: float | None = None

    @field_validator("share_of_optimum", "stderr", *_LEFT_OUT_IF_NONE)
    @classmethod
    def _defined(cls, value: float | None) -> float | None:
        return value if value is not None and math.isfinite(value) else None

    @field_validator(*_METRICS, mode="before")
    @classmethod
    def _as_data(cls, figures: dict[str, Any]) -> dict[str, Any]:
        arrays = {name: np.array(value, dtype=np.float64) for name, value in figures.items()}
        return {name: np.ma.masked_invalid(x).tolist() for name, x in arrays.items()}

    @model_serializer(mode="wrap")
    def _without_what_is_absent(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        absent = [] if self.metrics else list(_METRICS)
        absent += [name for name in _LEFT_OUT_IF_NONE if getattr(self, name) is None]
        if not self.constrained:
            absent.append("constrained")
        return {name: x for name, x in dump(self).items() if name not in absent}

    @property
    def merit(self) -> tuple[bool, float]:
        """What ranks the scores on one problem, with the best highest.

        With no constrained regret to go by, those that break a limit which binds come last.
        """
        if self.constrained and self.constrained_regret is not None:
            return True, -self.constrained_regret
        if self.constrained and (self.cost_over_limit is None or self.cost_over_limit > 1):
            return False, -self.interference
        return True, self.episode_return

    @property
    def per_slot_errors(self) -> dict[str, float | None]:
        """The errors of the throughput and the interference, by name, with 0 for an exact score."""
        return {name: getattr(self, name) if self.episodes else 0.0 for name in PER_SLOT_ERRORS}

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
        priced = evaluation.problem.scenario.price != 0  # which spares the constrained optimum
        names = [x for x in cls.model_fields if not (priced and x in CONSTRAINED_FIGURES)]
        names = [x for x in names if evaluation.episodes or x not in PER_SLOT_ERRORS]
        score = cls(**{name: getattr(evaluation, name) for name in names})
        paired = evaluation.regret_stderr != evaluation.stderr and evaluation.stderr > 0
        return score if paired else score.model_copy(update={"regret_stderr": None})


def _listed(figure: Figure) -> list[Any]:
    return figure if isinstance(figure, list) else [figure]
