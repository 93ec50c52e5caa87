"""Reproduces the source paper's four figures and its two reported losses, for `crmac paper`."""
