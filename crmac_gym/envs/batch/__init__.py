"""Many episodes at once, in compiled loops."""

from crmac_gym.envs.batch.batch import INFO_KEYS, Batch

__all__ = ["INFO_KEYS", "Batch"]
