"""A baseline for graphs that knows what they consist of, and not how that is connected."""

from typing import Any, ClassVar

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import Learner, boosting
from qgnn.baselines._shallow.matrices import dense, edges
from qgnn.data import GraphDataModule


class Counts(Shallow):
    description = (
        "Gradient-boosted trees learn from each graph's numbers of nodes and edges, its mean "
        "degree, and the sums and means of its node features. They are not told which nodes are "
        "joined."
    )
    ranges: ClassVar[Ranges] = {
        "learning_rate": (0.01, 0.3),
        "leaves": [4, 8, 16, 32],
        "min_samples_leaf": [2, 5, 10, 20],
    }
    _serves = GraphDataModule

    def __init__(
        self,
        data: Any,
        seed: int,
        learning_rate: float = 0.05,
        leaves: int = 16,
        min_samples_leaf: int = 5,
    ) -> None:
        super().__init__(data, seed)
        self._settings = learning_rate, leaves, min_samples_leaf

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        size = 48 * len(rows) * self._data.num_features
        require_memory(size, "Summing the features", "Use fewer graphs or features")
        graphs = [self._data.graphs[row] for row in rows]
        nodes = np.array([len(graph.x) for graph in graphs])
        sums = np.array([[*dense(graph.x).sum(0), edges(graph).shape[1]] for graph in graphs])
        means = sums / np.maximum(nodes, 1)[:, None]
        # Single precision hides the rounding errors, which depend on the order of the nodes.
        return np.column_stack([nodes, sums, means]).astype(np.float32)

    def _learner(self) -> Learner:
        return boosting(self._seed, *self._settings)
