"""The eigenmap as an estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from qgnn.backends import Backend
from qgnn.estimators._base import Embedding
from qgnn.nn import VariationalEigenmap
from qgnn.operators._laplacian import null_vector


class QuantumSpectralEmbedding(Embedding):
    """``SpectralEmbedding`` by :class:`~qgnn.nn.VariationalEigenmap`, with a ``transform`` too.

    As in scikit-learn, the eigenvectors are divided by the roots of the degrees, and ``affinity``
    is ``"nearest_neighbors"``, a kernel such as ``"rbf"`` with ``gamma``, a callable,
    ``"precomputed"`` or ``"precomputed_nearest_neighbors"``. With the last two, new samples are
    rows against the old.

    Attributes:
        embedding_, eigenvalues_, affinity_matrix_: What ``fit`` found, and the graph it used.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        affinity: str | Callable[..., Any] = "nearest_neighbors",
        gamma: float | None = None,
        n_neighbors: int | None = 10,
        max_iter: int | None = None,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_components, self.affinity, self.n_neighbors = n_components, affinity, n_neighbors
        self.max_iter, self.random_state, self.backend = max_iter, random_state, backend
        self.gamma = gamma

    def fit(self, X: Any, y: Any = None) -> Self:
        self._points = self._validated(X)
        self.affinity_matrix_ = self._graph(self._points)
        module = VariationalEigenmap(
            self.affinity_matrix_, self.n_components, seed=self._seed(), backend=self.backend
        )
        vectors = module.double().fit(self.max_iter, progress=False)().numpy(force=True)
        last = module.history[-1]
        self.eigenvalues_, self.n_iter_ = module.eigenvalues.numpy(), int(last["step"])
        self.embedding_ = self._over_root_degrees(vectors, last["residual"])
        return self

    def _over_root_degrees(self, vectors: np.ndarray, residual: float) -> np.ndarray:
        """Divide by the roots of the degrees.

        At a tiny degree that would only magnify the error, so such nodes are placed like new
        samples.
        """
        weights = self.affinity_matrix_
        roots = null_vector(weights, "sym")
        embedding, is_light = vectors / roots[:, None], roots < 1e-2 * np.median(roots)
        for column, vector, shrinking in zip(embedding.T, vectors.T, self._shrinking, strict=True):
            lost = is_light & (abs(vector) < 1e4 * residual + 1e-10)
            if lost.any():
                means = _row_means(weights[lost])
                among = (shrinking + 1e-12) * sp.eye_array(lost.sum()) - means[:, lost]
                column[lost] = spsolve(sp.csc_array(among), means[:, ~lost] @ column[~lost])
        return embedding

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        """Nyström's extension: an eigenvector is its neighbours' mean over 1 - λ."""
        if neighbors is not None:
            return self.embedding_[neighbors].mean(1) / self._shrinking
        if self.affinity == "precomputed_nearest_neighbors":
            X = self._nearest_by_distances(self._points, X)
        elif self.affinity != "precomputed":
            X = self._kernel(X, self._points)
        return _row_means(sp.csr_array(X)) @ self.embedding_ / self._shrinking

    @property
    def _shrinking(self) -> np.ndarray:
        return np.where(abs(1 - self.eigenvalues_) > 1e-6, 1 - self.eigenvalues_, 1)


def _row_means(weights: sp.csr_array) -> sp.csr_array:
    """Return the weights with each row's sum made 1, however small it is."""
    totals = weights.sum(1).repeat(np.diff(weights.indptr))
    values = weights.data / np.where(totals > 0, totals, 1)
    return sp.csr_array((values, weights.indices, weights.indptr), weights.shape)
