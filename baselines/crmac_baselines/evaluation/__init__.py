"""A policy's score against the optimum, and where its regret comes from."""

from crmac_baselines.evaluation.scores import Evaluation, NotExactError, evaluate

__all__ = ["Evaluation", "NotExactError", "evaluate"]
