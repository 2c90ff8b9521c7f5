"""Locally linear embedding as an estimator."""

from typing import Any, Self

import numpy as np

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn.backends import Backend, Simulator
from qgnn.estimators._base import Embedding
from qgnn.nn import QLLE, VQLLE
from qgnn.nn._lle.problem import local_systems
from qgnn.nn._lle.weights import solve_weights, weights_of


class QuantumLLE(Embedding):
    """scikit-learn's ``LocallyLinearEmbedding``, computed by quantum circuits.

    The estimator writes each sample as a weighted sum of its neighbours, with weights W, and finds
    the coordinates Y that minimise ``‖Y - WY‖²``.

    Args:
        n_components: The dimension of the embedding, at most the number of features.
        n_neighbors: The number of neighbours of each sample. None takes a tenth of the samples. It
            is lowered if there are too few samples.
        method: ``"vqe"`` or ``"end-to-end"`` for that design of :class:`~qgnn.nn.VQLLE`, or
            ``"qlle"`` for :class:`~qgnn.nn.QLLE`. With any method, :meth:`transform` finds the
            weights of new samples with the variational linear solver.
        reg: The regularisation of the weights. This fraction of the trace is added to the diagonal
            of each sample's linear system.
        random_state: An integer, a NumPy ``RandomState`` or None, as in scikit-learn.
        backend: The backend that runs the circuits. None simulates them exactly.

    Attributes:
        embedding_: The coordinates Y, ``[n_samples, n_components]``.
        reconstruction_error_: ``‖Y - WY‖²``.
        n_neighbors_: The number of neighbours that was used.

    >>> points = np.random.default_rng(0).random((12, 3))
    >>> lle = QuantumLLE(n_neighbors=5, random_state=0).fit(points[:10])
    >>> lle.transform(points[10:]).shape
    (2, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_neighbors: int | None = 10,
        method: str = "vqe",
        reg: float = 1e-3,
        random_state: Any = None,
        backend: Backend | None = None,
    ) -> None:
        self.n_components, self.n_neighbors, self.method = n_components, n_neighbors, method
        self.reg, self.random_state, self.backend = reg, random_state, backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Embed ``X`` ``[n_samples, n_features]``, and return the estimator. ``y`` is ignored."""
        check_choice("method", self.method, ("vqe", "end-to-end", "qlle"))
        self._points, self._fitted_seed = self._validated(X), self._seed()
        if self.n_components > self.n_features_in_:
            raise ValueError(
                Message(
                    "`n_components` is {}, but n_features={}. Ask for no more components than "
                    "features.",
                    self.n_components,
                    self.n_features_in_,
                )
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
