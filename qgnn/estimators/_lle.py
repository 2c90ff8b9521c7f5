"""Locally linear embedding as an estimator."""

from typing import Any, Self

import numpy as np

from qgnn._support.checks import check_choice
from qgnn.backends import Backend, Simulator
from qgnn.estimators._base import Embedding
from qgnn.nn import QLLE, VQLLE
from qgnn.nn._lle.problem import local_systems
from qgnn.nn._lle.weights import solve_weights, weights_of


class QuantumLLE(Embedding):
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
        n_neighbors: int | None = 10,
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
