"""Keeps `crmac_agents.scoring.Score` and `Scorer` importable. Both are defined elsewhere."""

from crmac_agents.stored_score import Score
from crmac_baselines.api.scorer import Scorer

__all__ = ["Score", "Scorer"]
