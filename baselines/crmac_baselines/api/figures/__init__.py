"""The public functions for a paper's figures: the trade-off curve, and a policy by state."""
