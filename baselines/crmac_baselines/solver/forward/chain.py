"""The Markov chain that a stationary policy makes of the cells, and linear systems in its matrix P.

GMRES solves those without writing P out, and is quick where the chain soon forgets its start. Where
it stalls, as on a long queue or age, a sparse LU factorisation of I − βP preconditions it, with β
below 1. That commutes with P, so a solution stays in the range of I − P, which makes it the right
one also where the chain is periodic or has several closed classes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from crmac_baselines.policy import Policy
from crmac_baselines.solver.forward.narrow_lu import NarrowLu, narrow_lu
from crmac_baselines.solver.forward.state_batches import StateEnumerator
from crmac_baselines.solver.size import solver_numbers
from crmac_baselines.solver.tables.tables import Tables
from crmac_gym.support.arrays import Bools, Floats

_PLAIN_ITERATIONS = 60  # before it tries to factorise
_FACTORED_ITERATIONS, _MOST_ITERATIONS = 600, 20_000  # with factors, and without
_ROUNDING = 1e-15
_NEARLY_ONE = 1 - 1e-6  # β; any nearer, and rounding error would move mass between closed classes
_LIMIT_RESIDUAL = 1e-14


class Chain:
    """With `first`, the policy is asked only about the cells that it can reach from those.

    A solve without factors gives up after `most_iterations`.

    Attributes:
        figures: Each flat cell's expected [throughput, cost].
    """

    def __init__(
        self,
        policy: Policy,
        tables: Tables,
        first: Bools | None = None,
        most_iterations: int = _MOST_ITERATIONS,
    ) -> None:
        self._most_iterations = most_iterations
        enumerator, self._transitions = StateEnumerator(policy, tables), tables.transitions
        known = np.ones(tables.cells, np.bool_).ravel() if first is None else first.flatten()
        figures, pieces, frontier = np.zeros((*tables.cells, 2)), [], np.flatnonzero(known)
        while len(frontier):
            batches = enumerator.batches(0, frontier, np.ones(len(frontier)))
            found = [enumerator.flows(batch, figures) for batch in batches]
            pieces += found
            if first is None:
                break
            reached = self._transitions.reached_from(np.unique(np.hstack([x.after for x in found])))
            frontier = reached[~known[reached]]
            known[frontier] = True
        before, after, mass = map(np.concatenate, zip(*pieces, strict=True))
        mass /= np.bincount(before, mass)[before]  # left in, rounding error would act as a leak
        self._decisions = sparse.csr_matrix((mass, (before, after)), (len(known),) * 2)
        self.figures: Floats = figures.reshape(-1, 2)
        self._factors: dict[float, NarrowLu | None] = {}  # by β, once GMRES has stalled

    def forward(self, mass: Floats) -> Floats:
        """The distribution over flat cells one slot later: mass · P."""
        return self._transitions.mass_after(self._decisions.T @ mass)

    def backward(self, values: Floats) -> Floats:
        """The mean of the values one slot later: P · values."""
        return self.decided(self._transitions.values_before(values))

    def decided(self, values: Floats) -> Floats:
        """The mean of post-decision values, from each cell at a slot's start."""
        return np.asarray(self._decisions @ values)

    def limit_of_mass(self, start: Floats) -> Floats:
        """The long-run distribution from `start`: the Cesàro limit. NaN if it does not converge."""
        mass = start - self._solve(start - self.forward(start), 1.0, _LIMIT_RESIDUAL, forward=True)
        if self._factors.get(_NEARLY_ONE):  # so slow a chain makes much of a small residual
            residual = _ROUNDING * float(np.linalg.norm(mass))
            error = self._solve(mass - self.forward(mass), 1.0, residual, forward=True)
            mass -= np.nan_to_num(error)
        return np.asarray(mass / mass.sum())

    def limit_of_values(self, values: Floats) -> Floats:
        """The long-run mean of some values, from each cell. NaN if it does not converge."""
        residual = _LIMIT_RESIDUAL * float(np.linalg.norm(values))
        return values - self.summed(values - self.backward(values), 1.0, residual)

    def relative_values(self, rewards: Floats, residual: float) -> Floats:
        """The sum of all rewards to come, less their long-run mean. Its own long-run mean is 0."""
        # Each second step takes off what rounding has left of a mean.
        rewards = rewards - self.limit_of_values(rewards)
        values = self.summed(rewards - self.limit_of_values(rewards), 1.0, residual)
        return values - self.limit_of_values(values)

    def summed(self, values: Floats, discount: float, residual: float) -> Floats:
        """The x with x = values + discount · P x, to within `residual`. NaN if none is found."""
        return self._solve(values, discount, residual, forward=False)

    def _solve(self, target: Floats, discount: float, residual: float, forward: bool) -> Floats:
        step, beta = self.forward if forward else self.backward, min(discount, _NEARLY_ONE)

        def less_its_step(x: Floats) -> Floats:
            return x - discount * step(x)

        if np.isnan(target).any():  # an earlier solve has failed
            return target
        if beta not in self._factors:
            found, converged = _gmres(less_its_step, target, residual, _PLAIN_ITERATIONS)
            if converged:
                return found
            self._factors[beta] = self._factorised(beta)
        if (factors := self._factors[beta]) is None:
            found, converged = _gmres(less_its_step, target, residual, self._most_iterations)
        else:
            undo = partial(factors.solve, transposed=forward)
            # Values can be so much larger than the target that their rounding error is the limit.
            found = undo(
                _gmres(lambda y: less_its_step(undo(y)), target, residual, _FACTORED_ITERATIONS)[0]
            )
            error = np.linalg.norm(less_its_step(found) - target)
            converged = bool(error <= residual + _ROUNDING * np.linalg.norm(found))
        return found if converged else found + np.nan

    def _factorised(self, beta: float) -> NarrowLu | None:
        """None if P or its factors would be too large."""
        count = self._decisions.shape[0]
        most = solver_numbers(count) // 2
        if self._decisions.nnz * self._transitions.most_outcomes > most:
            return None
        matrix = self._transitions.matrix_after(self._decisions)
        return narrow_lu(sparse.identity(count, format="csr") - beta * matrix, most)


def _gmres(
    operator: Callable[[Floats], Floats], target: Floats, residual: float, iterations: int
) -> tuple[Floats, bool]:
    """The x with `operator(x) = target` that GMRES finds from 0, and whether it converged."""
    count = len(target)
    matrix = LinearOperator((count, count), operator, dtype=np.float64)
    kept = min(max(solver_numbers(count) // count, 10), 300, iterations)
    found, failed = gmres(
        matrix, target, rtol=0, atol=residual, restart=kept, maxiter=iterations // kept
    )
    return found, not failed
