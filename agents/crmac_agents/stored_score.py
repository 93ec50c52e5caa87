"""A score as files and JSON output hold it."""

import math

from pydantic import BaseModel, field_validator

from crmac_baselines import Evaluation


class Score(BaseModel):
    """An `Evaluation` as plain data. A figure that is undefined is None."""

    episode_return: float
    throughput: float
    interference: float
    regret: float | None
    share_of_optimum: float | None
    stderr: float | None
    episodes: int | None

    @field_validator("share_of_optimum", "stderr")
    @classmethod
    def _defined(cls, value: float | None) -> float | None:
        return None if value is None or math.isnan(value) else value

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Score":
        return cls.model_validate(evaluation, from_attributes=True)
