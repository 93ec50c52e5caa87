"""A released import path; the code is in `stored_score` and `crmac_baselines.evaluation`."""

from crmac_agents.stored_score import Score
from crmac_baselines.api.scorer import Scorer

__all__ = ["Score", "Scorer"]
