"""Copies, seeds and restores any Python object, so that scoring leaves a user's unchanged."""
