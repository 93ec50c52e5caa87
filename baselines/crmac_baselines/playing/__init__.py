"""Simulating a policy."""
