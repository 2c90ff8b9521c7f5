"""The methods as scikit-learn estimators, for pipelines and grid search.

Each takes a ``backend`` for the module behind it.
"""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from qgnn._checks import check_choice, check_count
from qgnn._neighbors import nearest, neighbor_graph
from qgnn._solvers.linear import solve_weights, weights_of
from qgnn.backends import Backend, Simulator
from qgnn.nn import QLLE, QSC, VQLLE, VariationalEigenmap
from qgnn.nn._lle.problem import local_systems
from qgnn.operators._laplacian import null_vector, undirected_weights

__all__ = ["QuantumLLE", "QuantumSpectralClustering", "QuantumSpectralEmbedding"]


class _Estimator(BaseEstimator):
    n_neighbors: int
    random_state: Any
    affinity = "nearest_neighbors"

    def __sklearn_tags__(self) -> Tags:
        tags, given = super().__sklearn_tags__(), self.affinity == "precomputed"
        tags.input_tags.pairwise = tags.input_tags.sparse = tags.input_tags.positive_only = given
        return tags

    def _validated(self, X: Any, fitting: bool = True) -> Any:
        check_choice("affinity", self.affinity, ("nearest_neighbors", "precomputed"))
        check_count("n_neighbors", self.n_neighbors)
        given = self.affinity == "precomputed"
        X = validate_data(
            self,
            X,
            reset=fitting,
            accept_sparse="csr" if given else False,
            dtype=np.float64,
            ensure_min_samples=1 + fitting,
        )
        if given:
            check_non_negative(X, type(self).__name__)
        if fitting:
            # A small fold of a grid search may have fewer points than the grid has neighbours.
            self.n_neighbors_ = min(self.n_neighbors, X.shape[0] - 1)
        return X

    def _graph(self, X: Any) -> sp.csr_array:
        return (
            undirected_weights(X)
            if self.affinity == "precomputed"
            else neighbor_graph(X, self.n_neighbors_)
        )

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))


class _Embedding(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    embedding_: np.ndarray
    _points: np.ndarray

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return ``embedding_``."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new samples by their neighbours among the fitted ones, which keep their places."""
        check_is_fitted(self)
        X = self._validated(X, fitting=False)
        if self.affinity == "precomputed":
            return self._placed(X, None)
        neighbors = nearest(self._points, self.n_neighbors_, X)
        known = (self._points[neighbors[:, 0]] == X).all(1, keepdims=True)
        return np.where(known, self.embedding_[neighbors[:, 0]], self._placed(X, neighbors))

    @property
    def _n_features_out(self) -> int:
        return self.embedding_.shape[1]

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        raise NotImplementedError


class QuantumSpectralEmbedding(_Embedding):
    """``SpectralEmbedding`` by :class:`~qgnn.nn.VariationalEigenmap`, with a ``transform`` too.

    As in scikit-learn, the eigenvectors are divided by the roots of the degrees. ``affinity`` is
    ``"nearest_neighbors"`` or ``"precomputed"``; then new samples are rows of weights to the old.

    Attributes:
        embedding_, eigenvalues_, affinity_matrix_: What ``fit`` found, and the graph it used.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        affinity: str = "nearest_neighbors",
        n_neighbors: int = 10,
        max_iter: int | None = None,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_components, self.affinity, self.n_neighbors = n_components, affinity, n_neighbors
        self.max_iter, self.random_state, self.backend = max_iter, random_state, backend

    def fit(self, X: Any, y: Any = None) -> Self:
        self._points = self._validated(X)
        self.affinity_matrix_ = self._graph(self._points)
        module = VariationalEigenmap(
            self.affinity_matrix_, self.n_components, seed=self._seed(), backend=self.backend
        )
        vectors = module.double().fit(self.max_iter, progress=False)().numpy(force=True)
        self.embedding_ = vectors / null_vector(self.affinity_matrix_, "sym")[:, None]
        self.eigenvalues_, self.n_iter_ = (
            module.eigenvalues.numpy(),
            int(module.history[-1]["step"]),
        )
        return self

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        """Nyström's extension: an eigenvector is its neighbours' mean over 1 - λ."""
        if neighbors is None:
            totals = np.asarray(X.sum(1)).reshape(-1, 1)
            mean = X @ self.embedding_ / np.where(totals > 0, totals, 1)
        else:
            mean = self.embedding_[neighbors].mean(1)
        shrinking = 1 - self.eigenvalues_
        return mean / np.where(abs(shrinking) > 1e-6, shrinking, 1)


class QuantumLLE(_Embedding):
    """``LocallyLinearEmbedding`` by :class:`~qgnn.nn.VQLLE` or :class:`~qgnn.nn.QLLE`.

    ``method`` is VQLLE's design, ``"vqe"`` or ``"end-to-end"``, or ``"qlle"``. New samples always
    get their weights from the variational linear solver.

    Attributes:
        embedding_, reconstruction_error_: As in scikit-learn.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_neighbors: int = 10,
        method: str = "vqe",
        reg: float = 1e-3,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_components, self.n_neighbors, self.method = n_components, n_neighbors, method
        self.reg, self.random_state, self.backend = reg, random_state, backend

    def fit(self, X: Any, y: Any = None) -> Self:
        check_choice("method", self.method, ("vqe", "end-to-end", "qlle"))
        self._points, self._fitted_seed = self._validated(X), self._seed()
        if self.n_components > self.n_features_in_:
            raise ValueError(
                f"n_components is {self.n_components}, but n_features={self.n_features_in_}. Ask "
                "for no more components than features."
            )
        sizes = self.n_components, self.n_neighbors_
        options: dict[str, Any] = {
            "reg": self.reg,
            "seed": self._fitted_seed,
            "backend": self.backend,
        }
        if self.method == "qlle":
            result = QLLE(*sizes, **options).run(self._points)
            vectors, error = result.embedding, result.reconstruction_error
        else:
            module = VQLLE(self._points, *sizes, self.method, **options)
            vectors, error = module.fit(progress=False)(), module.reconstruction_error
        self.embedding_, self.reconstruction_error_ = vectors.numpy(force=True), error
        return self

    def _placed(self, X: Any, neighbors: Any) -> np.ndarray:
        systems = local_systems(X[:, None] - self._points[neighbors], self.reg)
        backend = self.backend or Simulator()
        angles = solve_weights(systems, self.reg, "newton", self._fitted_seed, backend)
        weights = weights_of(angles, backend)
        return np.einsum("mk,mkd->md", weights.numpy(), self.embedding_[neighbors])


class QuantumSpectralClustering(ClusterMixin, _Estimator):
    """``SpectralClustering`` by :class:`~qgnn.nn.QSC`. Without ``n_clusters``, counting finds it.

    ``affinity`` is ``"nearest_neighbors"`` or ``"precomputed"``, and ``n_init`` is QSC's restarts.

    Attributes:
        labels_, n_clusters_, threshold_, affinity_matrix_: What ``fit`` found, and the graph it
            used.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        threshold: float | None = None,
        affinity: str = "nearest_neighbors",
        n_neighbors: int = 10,
        phase_qubits: int | None = None,
        n_init: int = 10,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_clusters, self.threshold, self.affinity = n_clusters, threshold, affinity
        self.n_neighbors, self.phase_qubits = n_neighbors, phase_qubits
        self.n_init, self.random_state, self.backend = n_init, random_state, backend

    def fit(self, X: Any, y: Any = None) -> Self:
        self.affinity_matrix_ = self._graph(self._validated(X))
        module = QSC(
            self.n_clusters,
            self.threshold,
            phase_qubits=self.phase_qubits,
            restarts=self.n_init,
            seed=self._seed(),
            backend=self.backend,
        )
        result = module.run(self.affinity_matrix_)
        self.labels_, self.n_clusters_, self.threshold_ = (
            result.labels.numpy(),
            result.n_clusters,
            result.threshold,
        )
        return self
