"""Builds a benchmark's HTML report. `analysis` computes it; `plots` and `page` present it."""
