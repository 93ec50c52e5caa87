"""Quantised probability laws, with and without memory."""

from crmac_gym.levels.levels import MAX_LEVELS, Levels

__all__ = ["MAX_LEVELS", "Levels"]
