"""Builds a benchmark's HTML report. `analysis` and `frontier` compute; the others present."""
