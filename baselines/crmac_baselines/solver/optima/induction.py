"""Solves a finite horizon by backward induction, repeating the Bellman step from the last slot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.bellman.step import BellmanStep
from crmac_baselines.solver.tables.pu_states import Beliefs, RoundedBeliefs
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads
from crmac_gym.support.arrays import Floats


class Induction(NamedTuple):
    values: Floats  # W[slot, core, context], with any discount already applied
    planned_return: float  # the value of the start
    throughput: float  # of the greedy policy over an episode, undiscounted
    cost: float


def induct(tables: Tables, price: float, discount: float) -> Induction:
    """Backward induction. On a grid of beliefs, the policy is the one that rounds its belief."""
    scenario, actual = tables.scenario, tables
    if isinstance(tables.pu, Beliefs):
        actual = Tables(scenario, pu=RoundedBeliefs(scenario, tables.pu))
    plain = actual is tables and discount == 1  # then throughput follows from value and cost
    values = np.empty((scenario.horizon, *tables.cells))
    with Threads() as threads:
        step = BellmanStep(tables, price, threads, 1 if plain else 2, actual.moves)
        ahead = np.zeros(step.shape)
        with ProgressBar("Solving", scenario.horizon * step.blocks) as progress:
            for slot in reversed(range(scenario.horizon)):
                ahead[0] *= discount
                values[slot] = ahead[0]
                now = step(ahead, progress)
                ahead = tables.transitions.values_before(now) if slot else now
    planned = float((now[0] * tables.start).sum())
    cost, *rest = (now[1:].reshape(-1, *actual.cells) * actual.start).sum(axis=(1, 2)).tolist()
    return Induction(values, planned, planned + price * cost if plain else rest[0], cost)
