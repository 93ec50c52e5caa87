"""A small builder of linear and exponential-cone programs for Clarabel.

A *term* is (coefficients, variables), two arrays that broadcast together. Its leading axes are the
constraint's rows, and any further axes are summed over.
"""

from typing import Any, NamedTuple, TypeAlias

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from crmac_gym.support.arrays import Array, Floats, Ints

Term: TypeAlias = tuple[ArrayLike, Ints]

_STEP_FRACTIONS = (0.99, 0.9, 0.7, 0.5)  # exponential cones can stall on long steps
_CLOSE_ENOUGH = 100  # tolerances, for a solve that stopped early


class ConicSolution(NamedTuple):
    values: Floats  # index with what `variables` returned
    multipliers: Floats  # index with what `at_most` returned
    ceiling: float  # no feasible point is better, however well the solver converged


class ConicProgram:
    """Maximises a linear term plus logarithms. Add all linear constraints before the objective."""

    def __init__(self) -> None:
        self._entries: list[tuple[Array, Array, Array]] = []
        self._bounds, self._largest, self._gains = np.zeros(0), np.zeros(0), np.zeros(0)
        self._logarithms = 0

    def variables(self, largest: Array, implied: bool = False) -> Ints:
        """New variables between 0 and `largest`, which other constraints may already imply."""
        numbers = self._new_columns(largest)
        self.at_most(np.zeros(largest.shape), (-1, numbers))
        if not implied:
            self.at_most(largest, (1, numbers))
        return numbers

    def at_most(self, bound: Array, *terms: Term) -> Ints:
        """Σ terms ≤ bound, for each entry of `bound`."""
        rows = self._new_rows(bound)
        for term in terms:
            self._enter(rows, term, 1)
        return rows

    def gain(self, coefficients: Floats, variables: Ints) -> None:
        self._gains[variables] += coefficients

    def gain_logarithms(self, weights: Floats, inside: Term, scale: Ints | None = None) -> None:
        """Add Σ weights · scale · ln(1 + inside / scale). `scale` is at most 1; None means 1."""
        logarithms = self._new_columns(
            np.log1p(np.multiply(inside[0], self._largest[inside[1]]).sum(axis=-1))
        )
        self.gain(weights, logarithms)
        constant = [0.0, 1.0, 1.0] if scale is None else [0.0, 0.0, 0.0]
        cones = self._new_rows(np.broadcast_to(constant, (*weights.shape, 3)))
        self._enter(cones[..., 0], (1, logarithms), -1)
        self._enter(cones[..., 2], inside, -1)
        if scale is not None:
            self._enter(cones[..., 1:], (1, scale[..., None]), -1)
        self._logarithms += weights.size

    def maximise(self, tolerance: float) -> ConicSolution:
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        shape = len(self._bounds), len(self._gains)
        matrix, attempts = sparse.csc_matrix((values, (rows, columns)), shape=shape), []
        for step in _STEP_FRACTIONS:
            result = self._run_clarabel(matrix, tolerance, step)
            multipliers = np.array(result.z)
            # Weak duality, charging what the multipliers leave uncovered at each variable's most.
            uncovered = np.maximum(self._gains - matrix.T @ multipliers, 0)
            ceiling = float(self._bounds @ multipliers + uncovered @ self._largest)
            attempts.append(ConicSolution(np.array(result.x), multipliers, ceiling))
            if abs(ceiling + result.obj_val) <= _CLOSE_ENOUGH * tolerance * max(1, ceiling):
                break
        return min(attempts, key=lambda one: np.nan_to_num(one.ceiling, nan=np.inf))

    def _run_clarabel(self, matrix: object, tolerance: float, step: float) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_step_fraction, settings.max_threads = False, step, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        cones = [clarabel.NonnegativeConeT(len(self._bounds) - 3 * self._logarithms)]
        cones += [clarabel.ExponentialConeT()] * self._logarithms
        quadratic = sparse.csc_matrix((len(self._gains),) * 2)
        return clarabel.DefaultSolver(
            quadratic, -self._gains, matrix, self._bounds, cones, settings
        ).solve()

    def _new_columns(self, largest: Array) -> Ints:
        numbers = len(self._largest) + np.arange(largest.size).reshape(largest.shape)
        self._largest = np.append(self._largest, largest)
        self._gains = np.append(self._gains, np.zeros(largest.size))
        return numbers

    def _new_rows(self, bound: Array) -> Ints:
        rows = len(self._bounds) + np.arange(bound.size).reshape(bound.shape)
        self._bounds = np.append(self._bounds, bound)
        return rows

    def _enter(self, rows: Ints, term: Term, sign: int) -> None:
        coefficients, variables = np.asarray(term[0], dtype=np.float64), term[1]
        summed = max(coefficients.ndim, variables.ndim, rows.ndim) - rows.ndim
        rows = rows.reshape(rows.shape + (1,) * summed)
        spread = np.broadcast_arrays(sign * coefficients, rows, variables)
        used = spread[0] != 0
        self._entries.append((spread[0][used], spread[1][used], spread[2][used]))
