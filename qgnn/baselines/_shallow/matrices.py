"""A graph's tensors as the arrays that SciPy and scikit-learn take."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.checks import check_finite
from qgnn._support.memory import require_memory
from qgnn._support.sparse import is_sparse, to_csr

# An adjacency matrix, with the copies that making it symmetric and normalising it take.
BYTES_PER_EDGE = 96


def dense(values: Tensor) -> np.ndarray:
    """Return ``[rows, columns]`` in double precision."""
    require_memory(16 * values.numel(), "Storing the features densely", "Use fewer features")
    values = values.to_dense().double()
    check_finite("A tensor of features", values)
    array = values.numpy(force=True)
    return array[:, None] if array.ndim == 1 else array


def sparse(values: Tensor) -> sp.csr_array:
    entries = len(to_csr(values).values()) if is_sparse(values) else int(values.count_nonzero())
    require_memory(48 * entries, "Copying the features", "Use fewer features")
    values = to_csr(values if is_sparse(values) else values.reshape(len(values), -1))
    parts = values.values().double(), values.col_indices(), values.crow_indices()
    return sp.csr_array(tuple(part.numpy(force=True) for part in parts), values.shape, copy=True)


def edges(graph: Data) -> np.ndarray:
    if graph.edge_index is None:
        return np.empty((2, 0), np.int64)
    return graph.edge_index.long().reshape(2, -1).numpy(force=True)


def adjacency(graph: Data) -> sp.csr_array:
    """Return the sizes of the edges' weights by source and target, without self-loops."""
    pairs, weights = edges(graph), graph.edge_weight
    require_memory(BYTES_PER_EDGE * pairs.shape[1], "The adjacency matrix", "Use fewer edges")
    sizes = np.ones(pairs.shape[1]) if weights is None else abs(dense(weights)[:, 0])
    kept = pairs[0] != pairs[1]
    return sp.csr_array((sizes[kept], tuple(pairs[:, kept])), (graph.num_nodes, graph.num_nodes))


def for_trees(features: Any) -> sp.csr_array:
    """scikit-learn's trees take a sparse matrix only if its indices have 32 bits."""
    rows = sp.csr_array(features)
    parts = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sp.csr_array(parts, rows.shape)
