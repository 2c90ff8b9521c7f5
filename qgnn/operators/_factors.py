"""Factor a sparse symmetric matrix plus a shift, once the size of the factors is known."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from qgnn._support.jit import compiled
from qgnn._support.memory import memory_limit

# SuperLU holds both triangles with room to grow, and copies them to show the pivots.
_BYTES_PER_ENTRY = 64
_WITHOUT_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Elimination:
    """An order of the rows that keeps the factors sparse.

    Attributes:
        n_bytes, operations: The memory and the arithmetic of one factorisation, predicted without
            factoring. Counting stops far past the memory limit, so there both are underestimates.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        links = sp.triu(matrix != 0, 1)
        links = sp.csr_array(links + links.T)
        self._order = _fill_reducing_order(links) if links.nnz else np.arange(links.shape[0])
        self._matrix = sp.csc_array(matrix[self._order][:, self._order])
        most = 4 * memory_limit() / _BYTES_PER_ENTRY
        counts = _column_counts(self._matrix.indptr, self._matrix.indices, most)
        self.n_bytes, self.operations = _BYTES_PER_ENTRY * counts.sum(), counts @ counts

    def factor(self, shift: float) -> "Factors":
        identity = sp.eye_array(len(self._order), format="csc")
        return Factors(self._matrix + shift * identity, self._order)


class Factors:
    def __init__(self, reordered: sp.csc_array, order: np.ndarray) -> None:
        self._lu, self._order = splu(reordered, "NATURAL", **_WITHOUT_PIVOTING), order

    def solve(self, columns: np.ndarray) -> np.ndarray:
        result = np.empty_like(columns)
        result[self._order] = self._lu.solve(columns[self._order])
        return result

    def count_negative(self) -> int:
        """By Sylvester's law of inertia, as many eigenvalues are negative as pivots."""
        return int((self._lu.U.diagonal() < 0).sum())


def _fill_reducing_order(links: sp.csr_array) -> np.ndarray:
    """Return METIS's nested dissection, or SciPy's order on a system that has no METIS."""
    try:
        import pymetis
    except ImportError:
        return _approximate_minimum_degree(links)
    adjacency = pymetis.CSRAdjacency(links.indptr.astype(int), links.indices.astype(int))
    return np.array(pymetis.nested_dissection(adjacency)[0])


def _approximate_minimum_degree(links: sp.csr_array) -> np.ndarray:
    """Return SuperLU's COLAMD order, whose factors of a mesh are about twice as large as METIS's.

    Its exact minimum degree order is as good as METIS's, but takes minutes on a random graph.
    """
    # SciPy gives an order only with factors. With this diagonal, incomplete ones drop all the rest.
    dominant = sp.csc_array(links + sp.diags_array(2.0 * links.sum(1) + 1))
    factors = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="COLAMD", **_WITHOUT_PIVOTING)
    return np.argsort(factors.perm_c)


@compiled()
def _column_counts(starts: np.ndarray, columns: np.ndarray, most: float) -> np.ndarray:
    """Row i of the factor is the union of the elimination tree's paths from its entries to i."""
    size = len(starts) - 1
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.ones(size)
    for row in range(size):
        if most < 0:
            break
        for column in columns[starts[row] : starts[row + 1]]:
            while column < row and seen[column] != row:
                seen[column] = row
                counts[column] += 1
                most -= 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
    return counts
