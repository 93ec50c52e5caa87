"""Scores every combination of scenario values, policies and seeds, in parallel and resumably.

One combination is a *grid point*. `planning` lists them, `running` hands them to a back end, and
`summary` writes the table and the plot. Stored files call a grid point a cell.
"""

from crmac_agents.sweep.planning import plan_grid
from crmac_agents.sweep.running import TRACEBACK_FILE, run_grid, run_sweep
from crmac_gym.support.moved import forward_moved

__all__ = ["TRACEBACK_FILE", "plan_grid", "run_grid", "run_sweep"]

forward_moved(
    __name__,
    {"cells": "grid_points", "fair_scores": "task_scores", "trained": "trained_policy"},
    {},
)
