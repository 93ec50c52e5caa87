"""Measured traces: checking their readings, and the times that they were taken at."""
