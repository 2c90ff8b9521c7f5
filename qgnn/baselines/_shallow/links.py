"""A baseline for pairs of nodes that learns from the classical indices of their neighbourhoods."""

from itertools import product
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.memory import require_memory
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import Learner, boosting
from qgnn.baselines._shallow.matrices import adjacency, dense, sparse
from qgnn.data import LinkDataModule
from qgnn.data._pairs import STAGES

# Wider node features enter only through their similarities.
_MOST_COLUMNS = 32
_PAIRS_PER_STEP = 1024


class Neighbourhoods(Shallow):
    description = (
        "Gradient-boosted trees learn from a pair's common neighbours, its Jaccard, Adamic-Adar "
        "and resource allocation indices, its plain and degree-normalised paths of length three, "
        "its degrees and their product, the cosine similarities of its nodes' and their "
        f"neighbours' features, and those nodes' features if there are at most {_MOST_COLUMNS}. A "
        "directed graph adds the degrees and common neighbours by direction. All come from the "
        "training graph, without the pair's own edge and without the edges' weights or features."
    )
    ranges: ClassVar[Ranges] = {
        "learning_rate": (0.01, 0.3),
        "leaves": [4, 8, 16, 32],
        "min_samples_leaf": [5, 20, 50],
    }
    _serves = LinkDataModule

    def __init__(
        self,
        data: Any,
        seed: int,
        learning_rate: float = 0.03,
        leaves: int = 8,
        min_samples_leaf: int = 20,
    ) -> None:
        super().__init__(data, seed)
        self._settings = learning_rate, leaves, min_samples_leaf

    def _rows(self, stage: str) -> tuple[np.ndarray, Tensor]:
        """Return the pairs ``[2, P]`` that a network gets in its first epoch, and their targets."""
        pairs, y = self._data._pairs_of_epoch(self._data._labelled_rows, STAGES.index(stage), 0)
        return pairs.numpy(), y

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        describe = PairFeatures(self._data.data, self._data._directed, self._data._sides)
        count, width = rows.shape[1], describe(rows[:, :1]).shape[1]
        require_memory(20 * count * width, f"Describing {count:,} pairs", "Use a smaller graph")
        parts = np.array_split(rows, -(-count // _PAIRS_PER_STEP), 1)
        return np.vstack([describe(part) for part in parts])

    def _learner(self) -> Learner:
        return boosting(self._seed, *self._settings)


class PairFeatures:
    """Describes each pair as if no edge joined it, as is so for a held-out pair.

    The order of a pair's nodes matters only in a directed graph. Weights are ignored.
    """

    def __init__(self, graph: Data, directed: bool, sides: np.ndarray | None) -> None:
        arcs = adjacency(Data(edge_index=graph.edge_index, num_nodes=graph.num_nodes)).sign()
        self._joined = (arcs + arcs.T).sign().tocsr()
        self._directions = [arcs, arcs.T.tocsr()] if directed else []
        self._sides, self._degrees = sides, self._joined.sum(1)
        self._unit_x = sp.csr_array(normalize(sparse(graph.x)))
        is_narrow = self._unit_x.shape[1] <= _MOST_COLUMNS
        self._x = dense(graph.x) if is_narrow else np.empty((graph.num_nodes, 0))

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        if self._sides is not None and not self._directions:
            pairs = np.where(self._sides[pairs[0]] == 1, pairs[::-1], pairs)
        of_both = self._of_both(*pairs)
        ends = [self._of_an_end(*pairs), self._of_an_end(*pairs[::-1])]
        if self._sides is None and not self._directions:
            ends = [np.minimum(*ends), np.maximum(*ends)]
        # Single precision hides the rounding errors, which depend on the order of the nodes.
        return np.column_stack([*of_both.values(), *ends]).astype(np.float32)

    def _of_both(self, first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
        left, right = _others(self._joined, first, second), _others(self._joined, second, first)
        self._require_room(left, right)
        shared, degrees = left * right, np.maximum(self._degrees, 2)
        common, roots = shared.sum(1), sp.diags_array(degrees**-0.5)
        found = {
            "common": common,
            "jaccard": common / np.maximum(left.sum(1) + right.sum(1) - common, 1),
            "adamic_adar": shared @ (1 / np.log(degrees)),
            "resource_allocation": shared @ (1 / degrees),
            "preferential_attachment": left.sum(1) * right.sum(1),
            "paths": _dot(left @ self._joined, right),
            "weighted_paths": _dot(left @ roots @ self._joined, right @ roots),
            "cosine": _dot(self._unit_x[first], self._unit_x[second]),
            "cosine_of_neighbours": _dot(self._around(left), self._around(right)),
        }
        for (i, one), (j, other) in product(enumerate(self._directions), repeat=2):
            found[f"common_{i}{j}"] = _dot(
                _others(one, first, second), _others(other, second, first)
            )
        return found

    def _require_room(self, *neighbours: sp.csr_array) -> None:
        """A step holds all nodes two hops from its pairs, and all their neighbours' features."""
        entries = sum(
            np.minimum(rows @ np.diff(matrix.indptr), matrix.shape[1]).sum()
            for rows, matrix in product(neighbours, (self._joined, self._unit_x))
        )
        require_memory(32 * entries, "Describing the pairs' neighbourhoods", "Use a sparser graph")

    def _of_an_end(self, nodes: np.ndarray, partners: np.ndarray) -> np.ndarray:
        near = _others(self._joined, nodes, partners)
        degrees = [_others(arcs, nodes, partners).sum(1) for arcs in self._directions]
        cosine = _dot(self._around(near), self._unit_x[partners])
        return np.column_stack([near.sum(1), *degrees, cosine, self._x[nodes]])

    def _around(self, neighbours: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(normalize(neighbours @ self._unit_x))


def _others(matrix: sp.csr_array, nodes: np.ndarray, partners: np.ndarray) -> sp.csr_array:
    """Return each node's row of neighbours, without its partner."""
    rows = matrix[nodes]
    rows.data[rows.indices == partners.repeat(np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    return rows


def _dot(first: sp.csr_array, second: sp.csr_array) -> np.ndarray:
    return (first * second).sum(1)
