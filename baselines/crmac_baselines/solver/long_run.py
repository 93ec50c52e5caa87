"""Finds a stationary policy's long-run distribution over states: the Cesàro limit from the start.

The chain P may be periodic, or have several closed classes. The limit is the start μ less the one
x in the range of I − P with x (I − P) = μ (I − P). GMRES, started from 0, never leaves that range.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from crmac_baselines.policy import NotExactError, Policy
from crmac_baselines.solver.limits import KRYLOV_NUMBERS, NOISE
from crmac_baselines.solver.state_batches import StateEnumerator
from crmac_baselines.solver.tables import Tables
from crmac_baselines.support.progress import ProgressBar
from crmac_gym.support.arrays import Bools, Floats, Ints

_MOST_DENSE = 1 << 21  # numbers in one piece of the decision matrix
_RESIDUAL = 1e-14
_MOST_ITERATIONS = 20_000
_MOST_SQUARED, _SQUARINGS = 1000, 100  # cells of a chain that GMRES could not solve
_AGREEMENT = 1e-9  # in total variation, between two solves with different rounding


def long_run(policy: Policy, tables: Tables) -> tuple[Floats, Floats]:
    """The long-run probability of each cell, and the mean [throughput, cost] per slot."""
    with ProgressBar("Evaluating the long run", 3) as progress:
        decisions, figures = decision_matrix(
            StateEnumerator(policy, tables), tables, tables.start > 0
        )
        progress.advance()

        def step(mass: Floats) -> Floats:
            return tables.transitions.mass_after((decisions @ mass).reshape(tables.cells)).ravel()

        # A later start has the same limit. If rounding decides the answer, the two disagree.
        start, limits = tables.start.ravel(), []
        for mass in (start, step(step(start))):
            limits.append(limit_of(step, mass))
            progress.advance()
    if np.abs(limits[0] - limits[1]).sum() <= _AGREEMENT:
        mass = np.maximum(limits[0], 0)
    elif len(start) <= _MOST_SQUARED:
        mass = start @ _limit_by_squaring(np.array([step(row) for row in np.eye(len(start))]))
    else:
        raise NotExactError(
            "The policy's long-run distribution did not converge: it leaves some states too "
            "seldom, or the chains change too slowly. Pass episodes=... to simulate."
        )
    means = mass @ figures
    # Rounding error must not pass for earnings where there are none, as with no harvest.
    return mass.reshape(tables.cells), means * (np.abs(means) > NOISE * np.abs(figures).max(axis=0))


def decision_matrix(
    enumerator: StateEnumerator, tables: Tables, first: Bools
) -> tuple[sparse.csr_matrix, Floats]:
    """A sparse matrix by [cell after the decision, cell], and each cell's [throughput, cost].

    Only the cells that the policy can reach from the `first` are asked about.
    """
    (cores, contexts), pieces = tables.cells, []
    figures, known = np.zeros((cores * contexts, 2)), first.ravel()
    frontier, at_a_time = np.flatnonzero(known), max(1, _MOST_DENSE // cores)
    while len(frontier):
        touched = np.zeros(len(known))
        for cells in np.split(frontier, range(at_a_time, len(frontier), at_a_time)):
            left, figures[cells] = _decide(enumerator, tables, cells)
            rows, after = np.nonzero(left)
            pieces.append(
                (left[rows, after], after * contexts + cells[rows] % contexts, cells[rows])
            )
            touched[pieces[-1][1]] = 1
        reached = tables.transitions.mass_after(touched.reshape(tables.cells)).ravel() > 0
        frontier, known = np.flatnonzero(reached & ~known), known | reached
    probabilities, after, before = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_matrix((probabilities, (after, before)), shape=(len(known),) * 2), figures


def _decide(enumerator: StateEnumerator, tables: Tables, cells: Ints) -> tuple[Floats, Floats]:
    cores, contexts = tables.cells
    left, figures = np.zeros((len(cells), cores)), np.zeros((len(cells), 2))
    for batch in enumerator.batches(0, cells, np.ones(len(cells))):
        rows = cells.searchsorted(batch.core * contexts + batch.context)
        enumerator.account(batch, rows, left, figures)
    # Left in, a row's rounding error would act as a leak.
    return left / left.sum(axis=1, keepdims=True), figures


def _limit_by_squaring(chain: Floats) -> Floats:
    """High powers of the lazy chain. Nothing is subtracted, so rare events keep their digits."""
    power = (np.eye(len(chain)) + chain) / 2
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return np.asarray(power)


def limit_of(step: Callable[[Floats], Floats], start: Floats) -> Floats:
    """The Cesàro limit of repeated steps, for a `start` of size 1. NaN if it does not converge."""
    return start - solve_linear(lambda x: x - step(x), start - step(start), _RESIDUAL)


def solve_linear(operator: Callable[[Floats], Floats], target: Floats, residual: float) -> Floats:
    """The x with `operator(x) = target` that GMRES finds from 0, or NaN if it finds none."""
    matrix = LinearOperator((len(target),) * 2, operator, dtype=np.float64)
    kept = int(np.clip(KRYLOV_NUMBERS // len(target), 10, 300))
    found, failed = gmres(
        matrix, target, rtol=0, atol=residual, restart=kept, maxiter=_MOST_ITERATIONS // kept
    )
    return np.asarray(found + (np.nan if failed else 0))
