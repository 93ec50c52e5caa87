"""Keeps a released import path for two classes that have moved."""

from crmac_agents.stored_score import Score
from crmac_baselines.api.scorer import Scorer

__all__ = ["Score", "Scorer"]
