"""Repeating the Bellman step: back from the last slot, or until it settles if there is none."""

import math
from typing import NamedTuple

import numpy as np

from crmac_baselines.solver.bellman import BellmanStep
from crmac_baselines.solver.limits import Limits, TooLargeError
from crmac_baselines.solver.pu_states import Beliefs, RoundedBeliefs
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_baselines.support.threads import Threads
from crmac_gym.support.arrays import Floats

_DAMPING = 0.75  # of each update; anything below 1 lets periodic chains settle
_TOLERANCE = 1e-12  # of the largest value
_LEAST_STEP_WORK = 10_000_000  # a step's overhead, in operations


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
                ahead = tables.sources.values_before(now) if slot else now
    planned = float((now[0] * tables.start).sum())
    cost, *rest = (now[1:].reshape(-1, *actual.cells) * actual.start).sum(axis=(1, 2)).tolist()
    return Induction(values, planned, planned + price * cost if plain else rest[0], cost)


def settle(
    tables: Tables, price: float, discount: float, limits: Limits, guess: Floats | None = None
) -> Floats:
    """Relative value iteration, giving W[1, core, context].

    The optimal mean reward, and that of the greedy policy, lie between the least and the largest
    change that a step makes. It ends when those meet, in each class of the periodic chains.
    """
    classes = np.tile(tables.sources.classes(), (len(tables.pu), 1))
    members = [classes == label for label in range(classes.max() + 1)]
    with Threads() as threads, ProgressBar("Solving the long run", 1) as progress:
        step = BellmanStep(tables, price, threads, 0, tables.moves)
        ahead, done = np.zeros(step.shape) if guess is None else guess.copy(), 0.0
        sweeps, most = 0, limits.work / max(step.work, _LEAST_STEP_WORK)
        while True:
            change = discount * tables.sources.values_before(step(ahead)) - ahead
            size = max(np.abs(ahead).max(), np.abs(change).max())
            low, high = np.array(
                [(x.min(), x.max()) for x in map(change[0].__getitem__, members)]
            ).T
            if (gap := (high - low).max()) <= _TOLERANCE * size:
                # Discounted values have a level of their own, which relative ones lack.
                return np.asarray(ahead + low[classes] / (1 - discount) if discount < 1 else ahead)
            if (sweeps := sweeps + 1) > most:
                raise TooLargeError(
                    f"The long-run solution had not converged after {sweeps:,} sweeps: the mean "
                    f"reward is known only to within {gap:.1e}. The chains may change too slowly; "
                    "lower a correlation, or raise the limit on work (limits=Limits(work=...), "
                    "--max-work)."
                )
            ahead += _DAMPING * (change - (low + high)[classes] / 2)
            progress.advance(max(0.0, math.log(gap / size, _TOLERANCE) - done))
            done = max(done, math.log(gap / size, _TOLERANCE))
