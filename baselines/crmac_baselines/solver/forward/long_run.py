"""Finds a stationary policy's long-run distribution over states: the Cesàro limit from the start.

The chain P may be periodic, or have several closed classes. The limit is the start μ less the one
x in the range of I − P with x (I − P) = μ (I − P).
"""

import numpy as np

from crmac_baselines.policy import SIMULATE_INSTEAD, NotExactError, Policy
from crmac_baselines.solver.forward.chain import Chain
from crmac_baselines.solver.size import NOISE
from crmac_baselines.solver.tables.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.support.arrays import Floats

_MOST_SQUARED, _SQUARINGS = 1000, 100  # cells of a chain that GMRES could not solve
_AGREEMENT = 1e-9  # in total variation, between two solves with different rounding


def long_run(policy: Policy, tables: Tables, start: Floats | None = None) -> tuple[Floats, Floats]:
    """The long-run probability of each cell, and the mean [throughput, cost] per slot.

    `start` is a distribution over the cells, in place of the scenario's first one.
    """
    start = (tables.start if start is None else start).ravel()
    with ProgressBar("Evaluating the long run", 3) as progress:
        chain, limits = Chain(policy, tables, start > 0), []
        progress.advance()
        # A later start has the same limit. If rounding decides the answer, the two disagree.
        for mass in (start, chain.forward(chain.forward(start))):
            limits.append(chain.limit_of_mass(mass))
            progress.advance()
    if np.abs(limits[0] - limits[1]).sum() <= _AGREEMENT:
        mass = np.maximum(limits[0], 0)
    elif len(start) <= _MOST_SQUARED:
        mass = start @ _limit_by_squaring(np.array([*map(chain.forward, np.eye(len(start)))]))
    else:
        raise NotExactError(
            "The policy's long-run distribution did not converge: it leaves some states too "
            f"seldom, or the chains change too slowly. {SIMULATE_INSTEAD}"
        )
    means, largest = mass @ chain.figures, np.abs(chain.figures).max(axis=0)
    # Rounding error must not pass for earnings where there are none, as with no harvest.
    return mass.reshape(tables.cells), means * (np.abs(means) > NOISE * largest)


def _limit_by_squaring(chain: Floats) -> Floats:
    """High powers of the lazy chain. Nothing is subtracted, so rare events keep their digits."""
    power = (np.eye(len(chain)) + chain) / 2
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return np.asarray(power)
