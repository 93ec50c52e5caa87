"""Probability distributions on a few levels, drawn independently or as Markov chains."""

from crmac_gym.levels.levels import MAX_LEVELS, Levels

__all__ = ["MAX_LEVELS", "Levels"]
