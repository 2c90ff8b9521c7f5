"""The Weisfeiler-Lehman subtree kernel (Shervashidze et al.), for all graphs at once."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch_geometric.data import Data

from qgnn._support.checks import check_count
from qgnn._support.memory import require_memory
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import Learner, kernel_machine
from qgnn.baselines._shallow.matrices import dense, edges
from qgnn.data import GraphDataModule
from qgnn.data._collections.collection import CODE
from qgnn.data._targets import VALUES

_MOST_VALUES = 32
_ROWS_PER_PRODUCT = 512
_NAMES = {"x": "feature_names", "edge_attr": "edge_feature_names"}


class SubtreeKernel(Shallow):
    description = (
        "The Weisfeiler-Lehman subtree kernel feeds a support vector machine, or kernel ridge "
        "regression for numbers. Nodes and edges are labelled by their discrete features, "
        "continuous features are left out, and nodes without labels start from their degrees."
    )
    ranges: ClassVar[Ranges] = {
        "iterations": [0, 1, 2, 3, 4, 5],
        "normalize": [True, False],
        "penalty": (1e-3, 10.0),
    }
    _serves = GraphDataModule

    def __init__(
        self,
        data: Any,
        seed: int,
        iterations: int = 2,
        normalize: bool = False,
        penalty: float = 0.03,
    ) -> None:
        super().__init__(data, seed)
        check_count("iterations", iterations, 0)
        self._iterations, self._normalizes, self._penalty = iterations, normalize, penalty
        y = data._training_targets()
        # Fitting takes three kernels, and a regression keeps one if its target has missing values.
        kernels = 3 + (int(y.isnan().any(0).sum()) if self._targets.kind == VALUES else 0)
        size = 8 * kernels * len(y) ** 2 + 48 * min(_ROWS_PER_PRODUCT, len(y)) * len(y)
        require_memory(size, f"A kernel of {len(y):,} graphs", "Use fewer graphs")

    def _fit(self, rows: np.ndarray, y: np.ndarray) -> None:
        self._counts = subtree_counts(self._data.graphs, rows, self._iterations)
        squares = self._counts.power(2).sum(1)
        # Either way the training kernel's diagonal has the mean 1, so one range of penalties fits.
        squares = squares if self._normalizes else np.full(len(squares), squares[rows].mean())
        self._norms, self._training = np.sqrt(np.maximum(squares, 1)), rows
        super()._fit(rows, y)

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        """Return the kernel between these graphs and the training graphs."""
        shape = len(rows), len(self._training)
        require_memory(16 * shape[0] * shape[1], "The kernel", "Use fewer graphs")
        kernel, training = np.empty(shape), self._counts[self._training].T.tocsr()
        for start in range(0, len(rows), _ROWS_PER_PRODUCT):
            part = slice(start, start + _ROWS_PER_PRODUCT)
            norms = np.outer(self._norms[rows[part]], self._norms[self._training])
            kernel[part] = (self._counts[rows[part]] @ training).toarray() / norms
        return kernel

    def _learner(self) -> Learner:
        return kernel_machine(self._penalty)


def subtree_counts(graphs: list[Data], training: np.ndarray, iterations: int) -> sp.csr_array:
    """Return how often each label of each iteration occurs in each graph.

    The graphs numbered in ``training`` decide which features are discrete. A label that only other
    graphs have gets a column too, which changes no product of two other rows.
    """
    sizes, pairs = [len(graph.x) for graph in graphs], [edges(graph) for graph in graphs]
    starts, numbers = np.cumsum([0, *sizes]), np.arange(len(graphs))
    size = 48 * (iterations + 2) * starts[-1] + 96 * sum(each.shape[1] for each in pairs)
    require_memory(size, "Counting the subtrees", "Use fewer graphs")
    sources, targets = np.hstack([each + starts[n] for n, each in enumerate(pairs)])
    of_node, of_edge = numbers.repeat(sizes), numbers.repeat([each.shape[1] for each in pairs])
    labels = _labels(graphs, "x", np.isin(of_node, training))
    if not labels.any():
        labels = np.bincount(targets, minlength=len(labels))
    edge_labels = _joined(
        *(_labels(graphs, key, np.isin(of_edge, training)) for key in ("edge_attr", "edge_weight"))
    )
    rounds, random = [labels], np.random.default_rng(0)
    for _ in range(iterations):
        # A sum of random 64-bit numbers identifies a multiset, in whatever order it comes.
        messages = _joined(rounds[-1][sources], edge_labels)
        codes = random.integers(2**64, size=len(messages), dtype=np.uint64)
        multisets = np.zeros(len(labels), np.uint64)
        np.add.at(multisets, targets, codes[messages])
        rounds.append(_joined(rounds[-1], pd.factorize(multisets)[0]))
    ones = np.ones(len(labels))
    counts = [sp.csr_array((ones, (of_node, r)), (len(graphs), r.max() + 1)) for r in rounds]
    return sp.hstack(counts, format="csr")


def _labels(graphs: list[Data], key: str, is_training: np.ndarray) -> np.ndarray:
    """Number the combinations of the discrete columns that vary among the training rows.

    A column is discrete if it holds codes, or a few values that recur. Scaling changes neither.
    """
    labels = np.zeros(len(is_training), np.int64)
    having = [graph for graph in graphs if key in graph and len(graph[key])]
    if not having or sum(len(graph[key]) for graph in having) != len(labels):
        return labels
    what = "Labelling the nodes and edges"
    require_memory(16 * sum(graph[key].numel() for graph in having), what, "Use fewer graphs")
    values = np.vstack([dense(graph[key]) for graph in having])
    names = having[0].get(_NAMES.get(key, "")) or []
    coded = {place for place, name in enumerate(names) if name.endswith(CODE)}
    are_integers = not having[0][key].is_floating_point()
    few = max(2, min(_MOST_VALUES, is_training.sum() // 3))
    for place, column in enumerate(values.T):
        kinds = pd.factorize(column, use_na_sentinel=False)[0]
        count = np.count_nonzero(np.bincount(kinds[is_training]))
        if count > 1 and (count <= few or are_integers or place in coded):
            labels = _joined(labels, kinds)
    return labels


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of two labels from 0."""
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]
