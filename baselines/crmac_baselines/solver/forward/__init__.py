"""Follows a policy through the states: its distribution, its sums and its own values."""
