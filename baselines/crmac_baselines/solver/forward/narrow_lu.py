"""Factorises a sparse matrix, if its factors can be shown beforehand to stay small.

Without pivoting, the factors lie within the matrix's envelope: between the diagonal and each row's
or column's first entry. A long chain has a narrow one, once neighbours are numbered alike and the
few states that many lead to, such as an age of 1, come last.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from crmac_gym.support.arrays import Floats, Ints


class NarrowLu(NamedTuple):
    order: Ints
    factors: SuperLU

    def solve(self, target: Floats, transposed: bool) -> Floats:
        found = np.empty(len(target))
        found[self.order] = self.factors.solve(target[self.order], "T" if transposed else "N")
        return found


def narrow_lu(matrix: sparse.csr_matrix, most_entries: int) -> NarrowLu | None:
    """For a diagonally dominant matrix. None if the factors might have more entries."""
    count = matrix.shape[0]
    is_hub = np.bincount(matrix.indices, minlength=count) > np.sqrt(count)
    rest = order = np.flatnonzero(~is_hub)
    if len(rest):
        order = rest[reverse_cuthill_mckee(matrix[rest][:, rest])]
    order = np.append(order, np.flatnonzero(is_hub))
    ordered = matrix[order][:, order]
    if _reach(ordered) + _reach(ordered.T.tocsr()) > most_entries:
        return None
    options = {"SymmetricMode": True}
    return NarrowLu(order, splu(ordered.tocsc(), "NATURAL", diag_pivot_thresh=0, options=options))


def _reach(matrix: sparse.csr_matrix) -> int:
    """The places from each row's first entry up to its diagonal."""
    firsts = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    return int((np.arange(len(firsts)) - firsts).sum())
