"""A policy's score against the optimum, and where its regret comes from."""

from crmac_baselines.evaluation.scores import Evaluation, evaluate
from crmac_baselines.policy import NotExactError

__all__ = ["Evaluation", "NotExactError", "evaluate"]
