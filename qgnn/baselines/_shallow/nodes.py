"""Baselines for nodes that spread either the training targets or the features along the edges."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import StandardScaler, normalize

from qgnn._support.checks import check_choice, check_range
from qgnn._support.memory import require_memory
from qgnn._support.sparse import is_sparse
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import Learner, as_logits, forest, linear
from qgnn.baselines._shallow.matrices import (
    BYTES_PER_EDGE,
    adjacency,
    dense,
    edges,
    for_trees,
    sparse,
)
from qgnn.data import NodeDataModule
from qgnn.data._targets import CLASSES, VALUES

_STEPS = 50
_MOST_DENSITY = 0.1


class LabelPropagation(Shallow):
    description = (
        f"The training targets spread along the edges, in both directions, for {_STEPS} steps of "
        "label spreading without node features. Each node gets the weighted mean of the targets "
        "that reach it, or the training mean if none does."
    )
    ranges: ClassVar[Ranges] = {"restart": (0.01, 0.9)}
    _serves = NodeDataModule

    def __init__(self, data: Any, seed: int, restart: float = 0.1) -> None:
        super().__init__(data, seed)
        check_range("restart", restart, 1e-6, 1)
        if not edges(data.data).size:
            raise NotApplicableError("The graph has no edges.")
        self._restart = restart

    def _fit(self, rows: np.ndarray, y: np.ndarray) -> None:
        size = 96 * self._data.data.num_nodes * self._targets.num_outputs
        size += BYTES_PER_EDGE * self._data.data.num_edges
        require_memory(size, "Label propagation", "Use a smaller graph, or fewer targets")
        if self._targets.kind == CLASSES:
            y = y[:, None] == np.arange(self._targets.num_outputs)
        matrix = adjacency(self._data.data)
        matrix = matrix + matrix.T
        degrees = matrix.sum(1)
        scale = sp.diags_array(np.where(degrees > 0, degrees, 1) ** -0.5)
        step = (1 - self._restart) * (scale @ matrix @ scale)
        # The targets spread beside the marks of where they are known, which then divide them.
        start = np.zeros((len(degrees), 2 * y.shape[1]))
        start[rows] = np.hstack([np.nan_to_num(y), ~np.isnan(y)])
        spread = start
        for _ in range(_STEPS):
            spread = step @ spread + self._restart * start
        sums, weights = np.hsplit(spread, 2)
        totals, counts = np.hsplit(start.sum(0), 2)
        self._means = np.tile(totals / np.maximum(counts, 1), (len(degrees), 1))
        np.divide(sums, weights, out=self._means, where=weights > 0)

    def _outputs(self, rows: np.ndarray) -> np.ndarray:
        means = self._means[rows]
        if self._targets.kind == VALUES:
            return means
        if self._targets.kind == CLASSES:
            return as_logits(means)
        return as_logits(means) - as_logits(1 - means)


class PropagatedFeatures(Shallow):
    description = (
        "A linear model or a random forest learns from each node's features, their mean over its "
        "neighbourhood, and the mean of those means, which reaches two hops. Tuning chooses the "
        "model, and whether a neighbourhood includes the node itself."
    )
    ranges: ClassVar[Ranges] = {
        "learner": ["linear", "forest"],
        "self_loops": [True, False],
        "penalty": (1e-3, 3.0),
        "hop_weight": (0.4, 5.0),
        "min_samples_leaf": [1, 3, 10],
    }
    _serves = NodeDataModule

    def __init__(
        self,
        data: Any,
        seed: int,
        learner: str = "linear",
        self_loops: bool = True,
        penalty: float = 0.03,
        hop_weight: float = 1.25,
        min_samples_leaf: int = 3,
    ) -> None:
        super().__init__(data, seed)
        check_choice("learner", learner, ("linear", "forest"))
        check_range("hop_weight", hop_weight)
        self._is_linear, self._has_loops = learner == "linear", self_loops
        self._penalty, self._hop_weight, self._leaf_size = penalty, hop_weight, min_samples_leaf

    def _fit(self, rows: np.ndarray, y: np.ndarray) -> None:
        graph = self._data.data
        x = sparse(graph.x)
        if not is_sparse(graph.x) and x[rows].nnz > _MOST_DENSITY * len(rows) * x.shape[1]:
            x = dense(graph.x)
            x = StandardScaler().fit(x[rows]).transform(x)
        # Rows of about unit length let one range of penalties fit all data.
        x = x / (np.sqrt((x[rows] ** 2).sum() / len(rows)) or 1)
        incoming = adjacency(graph).T + self._has_loops * sp.eye_array(graph.num_nodes)
        mean = sp.csr_array(normalize(incoming, "l1"))
        hops = [x, near := _product(mean, x), _product(mean, near)]
        weights = self._hop_weight ** np.arange(3.0)
        hops = [hop * weight for hop, weight in zip(hops, weights / weights.max(), strict=True)]
        self._table = for_trees(sp.hstack(hops)) if sp.issparse(x) else np.hstack(hops)
        super()._fit(rows, y)

    def _inputs(self, rows: np.ndarray) -> Any:
        return self._table[rows]

    def _learner(self) -> Learner:
        if self._is_linear:
            return linear(self._penalty)
        return forest(self._seed, self._table.shape[1] ** -0.5, self._leaf_size)


def _product(mean: sp.csr_array, x: Any) -> Any:
    """Return ``mean @ x``, if there is room for it and for the table that it goes into."""
    if sp.issparse(x):
        entries = np.minimum(mean.sign() @ np.diff(x.indptr), x.shape[1]).sum()
    else:
        entries = x.size
    require_memory(96 * entries, "Averaging the neighbours' features", "Use fewer features")
    return mean @ x
