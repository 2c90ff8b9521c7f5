"""The eigenmap as an estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from qgnn.backends import Backend
from qgnn.estimators._base import Embedding
from qgnn.nn import VariationalEigenmap
from qgnn.operators._components import component_numbers
from qgnn.operators._laplacian import null_vector


class QuantumSpectralEmbedding(Embedding):
    """scikit-learn's ``SpectralEmbedding``, computed by :class:`~qgnn.nn.VariationalEigenmap`.

    The estimator builds a graph on the samples and finds the lowest eigenvectors of its normalised
    Laplacian. As in scikit-learn, each sample's coordinates are then divided by the square root of
    its degree. Unlike scikit-learn's estimator, this one can also :meth:`transform` new samples.

    Args:
        n_components: The dimension of the embedding.
        affinity: How the graph is built from ``X``.

            - ``"nearest_neighbors"``: each sample is joined to its nearest neighbours.
            - A kernel's name in scikit-learn, such as ``"rbf"``: its values are the edge weights.
            - A callable: it takes ``X`` and returns the matrix of edge weights.
            - ``"precomputed"``: ``X`` is the matrix of edge weights.
            - ``"precomputed_nearest_neighbors"``: ``X`` holds the distances between samples.

            With the last two, :meth:`transform` takes a row for each new sample and a column for
            each fitted one.
        gamma: The kernel's coefficient. None takes ``1/n_features``.
        n_neighbors: The number of neighbours of each sample. None takes a tenth of the samples. It
            is lowered if there are too few samples.
        max_iter: The most optimiser steps. None takes the optimiser's default.
        random_state: An integer, a NumPy ``RandomState`` or None, as in scikit-learn.
        backend: The backend that runs the circuits. None simulates them exactly.
        per_component: Embed each connected component of the graph on its own, as in
            :class:`~qgnn.nn.VariationalEigenmap`.

    Attributes:
        embedding_: The coordinates ``[n_samples, n_components]`` of the fitted samples.
        eigenvalues_: The Laplacian's eigenvalue for each coordinate. With ``per_component`` it has
            a row for each component, largest first.
        affinity_matrix_: The graph's edge weights, as a SciPy sparse array.
        n_neighbors_: The number of neighbours that was used.
        n_iter_: The number of optimiser steps that were taken.

    >>> points = np.random.default_rng(0).random((12, 3))
    >>> QuantumSpectralEmbedding(n_neighbors=4, random_state=0).fit_transform(points).shape
    (12, 2)
    """

    # An estimator that an earlier version pickled lacks this attribute.
    per_component = False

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
        per_component: bool = False,
    ) -> None:
        self.n_components, self.affinity, self.n_neighbors = n_components, affinity, n_neighbors
        self.max_iter, self.random_state, self.backend = max_iter, random_state, backend
        self.gamma, self.per_component = gamma, per_component

    def fit(self, X: Any, y: Any = None) -> Self:
        """Embed ``X`` ``[n_samples, n_features]``, and return the estimator. ``y`` is ignored."""
        self._points = self._validated(X)
        self.affinity_matrix_ = self._graph(self._points)
        module = VariationalEigenmap(
            self.affinity_matrix_,
            self.n_components,
            seed=self._seed(),
            backend=self.backend,
            per_component=self.per_component,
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
        by_column = zip(embedding.T, vectors.T, self._walk_eigenvalues.T, strict=True)
        for column, vector, factors in by_column:
            unresolved = is_light & (abs(vector) < 1e4 * residual + 1e-10)
            if unresolved.any():
                means = _row_means(weights[unresolved])
                among = sp.diags_array(factors[unresolved] + 1e-12) - means[:, unresolved]
                from_resolved = means[:, ~unresolved] @ column[~unresolved]
                column[unresolved] = spsolve(sp.csc_array(among), from_resolved)
        return embedding

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        """Nyström's extension: an eigenvector's entry is its neighbours' mean, divided by 1 - λ."""
        scaled = self.embedding_ / self._walk_eigenvalues
        if neighbors is not None:
            return scaled[neighbors].mean(1)
        if self.affinity == "precomputed_nearest_neighbors":
            X = self._nearest_by_distances(self._points, X)
        elif self.affinity != "precomputed":
            X = self._kernel(X, self._points)
        return _row_means(sp.csr_array(X)) @ scaled

    @property
    def _walk_eigenvalues(self) -> np.ndarray:
        """1 - λ for each entry of the embedding, or 1 if that is too near zero to divide by."""
        values = np.where(abs(1 - self.eigenvalues_) > 1e-6, 1 - self.eigenvalues_, 1)
        if values.ndim == 2:
            return values[component_numbers(self.affinity_matrix_)]
        return np.broadcast_to(values, (self.affinity_matrix_.shape[0], len(values)))


def _row_means(weights: sp.csr_array) -> sp.csr_array:
    """Return the weights with each row's sum made 1, however small it is."""
    totals = weights.sum(1).repeat(np.diff(weights.indptr))
    values = weights.data / np.where(totals > 0, totals, 1)
    return sp.csr_array((values, weights.indices, weights.indptr), weights.shape)
