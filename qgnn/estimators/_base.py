"""What the estimators share: checking samples, their graph, and placing new ones."""

from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from qgnn._support.checks import check_choice, check_optional_count, check_range
from qgnn._support.memory import require_memory
from qgnn._support.points import as_points, nearest, neighbor_graph
from qgnn._support.random import DefaultSeed
from qgnn._support.warnings import warn
from qgnn.operators._laplacian import undirected_weights
from qgnn.operators._matrices import as_csr, is_hermitian

_AFFINITIES = (
    "nearest_neighbors",
    "precomputed",
    "precomputed_nearest_neighbors",
    *kernel_metrics(),
)


class Estimator(BaseEstimator):
    n_neighbors: int | None
    random_state: Any
    affinity: Any = "nearest_neighbors"
    gamma: float | None = None

    def __sklearn_tags__(self) -> Tags:
        tags, given = super().__sklearn_tags__(), self._is_precomputed
        tags.input_tags.pairwise = tags.input_tags.positive_only = given
        tags.input_tags.sparse = True
        return tags

    @property
    def _is_precomputed(self) -> bool:
        return self.affinity in ("precomputed", "precomputed_nearest_neighbors")

    def _validated(self, X: Any, fitting: bool = True) -> Any:
        if not callable(self.affinity):
            check_choice("affinity", self.affinity, _AFFINITIES)
        check_optional_count("n_neighbors", self.n_neighbors)
        if isinstance(X, torch.Tensor):
            X = as_points(X)
        X = validate_data(
            self,
            X,
            reset=fitting,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_min_samples=2 if fitting else 1,
        )
        if self._is_precomputed:
            check_non_negative(X, type(self).__name__)
        if fitting:
            # A small fold of a grid search may have fewer points than the grid has neighbours.
            wanted = self.n_neighbors or max(X.shape[0] // 10, 1)
            self.n_neighbors_ = min(wanted, X.shape[0] - 1)
        return X if self._is_precomputed else as_points(X)

    def _graph(self, X: Any) -> sp.csr_array:
        if self.affinity == "nearest_neighbors":
            return neighbor_graph(X, self.n_neighbors_)
        if self.affinity == "precomputed_nearest_neighbors":
            directed = self._nearest_by_distances(X, None)
            return undirected_weights(directed.maximum(directed.T))
        weights = as_csr(X if self.affinity == "precomputed" else self._kernel(X, X))
        if not is_hermitian(weights):
            warn("The affinity matrix is not symmetric, so it is averaged with its transpose.")
            weights = (weights + weights.T) / 2
        return undirected_weights(weights)

    def _nearest_by_distances(self, fitted: Any, new: Any) -> sp.csr_array:
        """As in scikit-learn, each fitted sample counts as one of its own neighbours."""
        search = NearestNeighbors(n_neighbors=self.n_neighbors_, metric="precomputed").fit(fitted)
        return sp.csr_array(search.kneighbors_graph(fitted if new is None else new))

    def _kernel(self, X: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        what = f"A kernel on {len(fitted):,} points"
        require_memory(48 * len(X) * len(fitted), what, "Use affinity='nearest_neighbors'")
        if callable(self.affinity):
            return self._callable_kernel(X, fitted)
        gamma = 1 / X.shape[1] if self.gamma is None else self.gamma
        check_range("gamma", gamma)
        if self.affinity != "rbf":
            return pairwise_kernels(X, fitted, self.affinity, filter_params=True, gamma=gamma)
        # scikit-learn's RBF kernel loses the distances between points far from the origin.
        return np.exp(-gamma * cdist(X, fitted, "sqeuclidean"))

    def _callable_kernel(self, X: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        if X is fitted:
            return self.affinity(X)
        return self.affinity(np.r_[X, fitted])[: len(X), len(X) :]

    def _seed(self) -> int:
        seed = int(check_random_state(self.random_state).randint(2**31))
        return DefaultSeed(seed) if self.random_state is None else seed


class Embedding(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    embedding_: np.ndarray
    _points: np.ndarray

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit to ``X``, and return a copy of ``embedding_``. ``y`` is ignored."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Return the coordinates ``[n_samples, n_components]`` of new samples ``X``.

        Each new sample is placed from the coordinates of its neighbours among the fitted samples. A
        sample that equals a fitted one gets that one's coordinates.
        """
        check_is_fitted(self)
        X = self._validated(X, fitting=False)
        neighbors = None
        if self.affinity == "nearest_neighbors":
            neighbors = nearest(self._points, self.n_neighbors_, X)
        placed = self._placed(X, neighbors)
        fitted = _equal_rows(X, self._points)
        return np.where(fitted[:, None] >= 0, self.embedding_[fitted], placed)

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        raise NotImplementedError


def _equal_rows(new: Any, fitted: Any) -> np.ndarray:
    """Return the index of each new row among the fitted ones, or -1."""

    def keys(rows: Any) -> list[bytes]:
        rows = sp.csr_array(rows, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        parts = (
            np.split(array.astype(float), rows.indptr[1:-1]) for array in (rows.indices, rows.data)
        )
        return [blake2b(np.append(*row)).digest() for row in zip(*parts, strict=True)]

    known, given = keys(fitted), keys(new)
    places = {key: place for place, key in reversed(list(enumerate(known)))}
    return np.arange(len(known)) if given == known else np.array([places.get(k, -1) for k in given])
