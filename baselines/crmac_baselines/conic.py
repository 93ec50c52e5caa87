"""A small builder of linear and exponential-cone programs for Clarabel.

A *term* is (coefficients, variables), two arrays that broadcast together. Its leading axes are the
constraint's rows, and any further axes are summed over.
"""

import copy
from typing import NamedTuple, TypeAlias

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from crmac_gym.arrays import Array, Floats, Ints

Term: TypeAlias = tuple[ArrayLike, Ints]


class ConicSolution(NamedTuple):
    values: Floats  # index with what `variables` returned
    multipliers: Floats  # index with what `at_most` returned
    dual_objective: float
    solved: bool


class ConicProgram:
    """Linear constraints on non-negative variables, with a sum of logarithms to maximise."""

    def __init__(self) -> None:
        self._columns = self._rows = 0
        self._entries: list[tuple[Array, Array, Array]] = []
        self._bounds: list[Floats] = []

    def variables(self, *shape: int) -> Ints:
        """New variables, each at least 0."""
        numbers = self._columns + np.arange(np.prod(shape)).reshape(shape)
        self._columns += numbers.size
        self.at_most(np.zeros(shape), (-1, numbers))
        return numbers

    def at_most(self, bound: Array, *terms: Term) -> Ints:
        """Σ terms ≤ bound, for each entry of `bound`."""
        rows = self._new_rows(bound)
        for term in terms:
            self._enter(rows, term, 1)
        return rows

    def maximise(
        self, linear: Term, weights: Floats, scale: Ints | None, inside: Term, tolerance: float
    ) -> ConicSolution:
        """Maximise Σ linear + Σ weights · scale · ln(1 + inside / scale); no `scale` means 1."""
        return copy.deepcopy(self)._solve(linear, weights, scale, inside, tolerance)

    def _solve(
        self, linear: Term, weights: Floats, scale: Ints | None, inside: Term, tolerance: float
    ) -> ConicSolution:
        inequalities, logs = (
            self._rows,
            self._columns + np.arange(weights.size).reshape(weights.shape),
        )
        constant = [0.0, 1.0, 1.0] if scale is None else [0.0, 0.0, 0.0]
        cones = self._new_rows(np.broadcast_to(constant, (*weights.shape, 3)))
        self._enter(cones[..., 0], (1, logs), -1)
        self._enter(cones[..., 2], inside, -1)
        if scale is not None:
            self._enter(cones[..., 1:], (1, scale[..., None]), -1)
        objective = np.zeros(self._columns + weights.size)
        objective[logs], objective[linear[1]] = -weights, np.negative(linear[0])

        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((values, (rows, columns)), shape=(self._rows, len(objective)))
        # Exponential cones now and then stall on long steps; shorter ones get there.
        for step in (0.99, 0.9, 0.7, 0.5):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_step_fraction, settings.max_threads = False, step, 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            result = clarabel.DefaultSolver(
                sparse.csc_matrix((len(objective), len(objective))),
                objective,
                matrix,
                np.concatenate(self._bounds),
                [clarabel.NonnegativeConeT(inequalities)]
                + [clarabel.ExponentialConeT()] * weights.size,
                settings,
            ).solve()
            if solved := result.status == clarabel.SolverStatus.Solved:
                break
        return ConicSolution(np.array(result.x), np.array(result.z), -result.obj_val_dual, solved)

    def _new_rows(self, bound: Floats) -> Ints:
        rows = self._rows + np.arange(bound.size).reshape(bound.shape)
        self._rows += rows.size
        self._bounds.append(bound.ravel())
        return rows

    def _enter(self, rows: Ints, term: Term, sign: int) -> None:
        coefficients, variables = np.asarray(term[0], dtype=np.float64), term[1]
        summed = max(coefficients.ndim, variables.ndim, rows.ndim) - rows.ndim
        spread = np.broadcast_arrays(
            sign * coefficients, rows.reshape(rows.shape + (1,) * summed), variables
        )
        used = spread[0] != 0
        self._entries.append((spread[0][used], spread[1][used], spread[2][used]))
