"""The lowest eigenpairs of a large Laplacian, and a lower bound on the other eigenvalues."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.messages import LARGEST_COMPONENT
from qgnn.operators._factors import Elimination

# A graph that costs more than this to factorise has no small cuts. Its low eigenvalues are then
# well separated, which suits Lanczos.
_MOST_OPERATIONS_PER_ENTRY = 20_000
_SHIFT = 1e-10
_TOLERANCE = 1e-8
_REMEDY = "Ask for fewer clusters, or keep the largest component with " + LARGEST_COMPONENT


class LowEnd:
    """``matrix`` has its spectrum within [0, 2], and ``null`` is its trivial eigenvector.

    Attributes:
        values, vectors: The eigenpairs that are known, in no order.
        floor: No other eigenvalue is lower.
    """

    def __init__(self, matrix: sp.csr_array, null: np.ndarray) -> None:
        self._matrix, self._size = matrix, len(null)
        self._random = np.random.default_rng(0)
        # Set each component's null vector directly, as Lanczos finds equal eigenvalues one by one.
        count, component = connected_components(matrix, directed=False)
        self._require(count)
        self.values, self.vectors = np.zeros(count), np.zeros((self._size, count))
        self.vectors[np.arange(self._size), component] = null
        self.vectors /= self.vectors.max(0)
        self.vectors /= np.linalg.norm(self.vectors, axis=0)
        self.floor = 0.0

        elimination = Elimination(matrix)
        is_cheap = elimination.operations <= _MOST_OPERATIONS_PER_ENTRY * matrix.nnz
        fits = elimination.n_bytes <= memory_limit() / 2
        self._factors = elimination.factor(_SHIFT) if is_cheap and fits else None

    def extend(self, count: int) -> None:
        """Find ``count`` more eigenpairs.

        A second search from a fresh start then finds the lowest remaining eigenvalue, even a
        repeated one. That eigenvalue becomes ``floor``.
        """
        self._require(len(self.values) + count)
        for wanted in (count, 1):
            if wanted := min(wanted, self._size - len(self.values)):
                self.floor = self._find(wanted).min()
        if len(self.values) == self._size:
            self.floor = np.inf

    def _find(self, count: int) -> np.ndarray:
        def apart(vector: np.ndarray) -> np.ndarray:
            return vector - self.vectors @ (vector @ self.vectors)

        def reversed_spectrum(vector: np.ndarray) -> np.ndarray:
            vector, factors = apart(vector), self._factors
            return apart(factors.solve(vector) if factors else 3 * vector - self._matrix @ vector)

        found = apart(self._random.standard_normal((self._size, 1))[:, 0])[:, None]
        if self._size - len(self.values) > 1:
            operator = LinearOperator(self._matrix.shape, reversed_spectrum, dtype=float)
            count = min(count, self._size - 1)
            found = eigsh(operator, count, which="LA", v0=found[:, 0], tol=_TOLERANCE)[1]
        found /= np.linalg.norm(found, axis=0)
        values = (found * (self._matrix @ found)).sum(0).clip(0)
        self.values, self.vectors = np.append(self.values, values), np.hstack([self.vectors, found])
        return values

    def _require(self, count: int) -> None:
        require_memory(
            48 * self._size * (count + 20),
            f"Simulating the {count:,} lowest eigenvectors of {self._size:,} nodes",
            _REMEDY,
        )
