"""Plays many episodes at once in compiled loops, for the vector envs and for simulation."""

from crmac_gym.envs.batch.batch import INFO_KEYS, Batch

__all__ = ["INFO_KEYS", "Batch"]
