"""Spectral clustering as an estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.metrics.pairwise import pairwise_kernels

from qgnn.backends import Backend
from qgnn.estimators._base import Estimator
from qgnn.nn import QSC


class QuantumSpectralClustering(ClusterMixin, Estimator):
    """scikit-learn's ``SpectralClustering``, computed by :class:`~qgnn.nn.QSC`.

    The estimator builds a graph on the samples, and splits it into groups that few edges join.

    Args:
        n_clusters: The number of clusters. With None, quantum counting finds it.
        threshold: In place of ``n_clusters``, take one cluster for each eigenvalue of the graph's
            normalised Laplacian below this value.
        affinity: How the graph is built, as in :class:`QuantumSpectralEmbedding`. Here a callable
            takes two samples and returns the weight of their edge, as in ``SpectralClustering``.
        gamma: The kernel's coefficient. None takes ``1/n_features``.
        n_neighbors: The number of neighbours of each sample. None takes a tenth of the samples. It
            is lowered if there are too few samples.
        phase_qubits: The size of the register of phase estimation. None chooses it from the number
            of samples.
        n_init: The number of hill climbs, of which the best is kept.
        random_state: An integer, a NumPy ``RandomState`` or None, as in scikit-learn.
        backend: The backend that runs the circuits. None simulates them exactly.

    Attributes:
        labels_: Each sample's cluster ``[n_samples]``.
        n_clusters_: The number of clusters, as given or as found.
        threshold_: The threshold that separates the clusters' eigenvalues from the others.
        affinity_matrix_: The graph's edge weights, as a SciPy sparse array.
        n_neighbors_: The number of neighbours that was used.

    >>> points = [[0.0], [0.1], [0.2], [5.0], [5.1], [5.2]]
    >>> QuantumSpectralClustering(2, n_neighbors=2, random_state=0).fit_predict(points)
    array([0, 0, 0, 1, 1, 1])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        threshold: float | None = None,
        affinity: str | Callable[..., Any] = "nearest_neighbors",
        gamma: float | None = None,
        n_neighbors: int | None = 10,
        phase_qubits: int | None = None,
        n_init: int = 10,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_clusters, self.threshold, self.affinity = n_clusters, threshold, affinity
        self.n_neighbors, self.phase_qubits, self.gamma = n_neighbors, phase_qubits, gamma
        self.n_init, self.random_state, self.backend = n_init, random_state, backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster ``X`` ``[n_samples, n_features]``, and return the estimator. ``y`` is ignored."""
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
        self.labels_ = result.labels.numpy()
        self.n_clusters_, self.threshold_ = result.n_clusters, result.threshold
        return self

    def _callable_kernel(self, X: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return pairwise_kernels(X, metric=self.affinity)
