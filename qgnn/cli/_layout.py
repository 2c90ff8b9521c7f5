"""Place a graph's nodes for a picture."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

# A force-directed layout takes quadratic time.
_MOST_FOR_FORCES = 1500
_PIVOTS = 30


def layout(matrix: sp.csr_array, seed: int) -> np.ndarray:
    size = matrix.shape[0]
    if size <= _MOST_FOR_FORCES:
        graph = nx.from_scipy_sparse_array(matrix)
        places = nx.spring_layout(graph, weight=None, seed=seed, iterations=100)
        return np.array([places[node] for node in range(size)])
    # Pivot MDS (Brandes and Pich): the two main directions in the distances from a few nodes.
    pivots = np.random.default_rng(seed).choice(size, _PIVOTS, replace=False)
    hops = shortest_path(matrix, "D", unweighted=True, indices=pivots).T
    squares = hops.clip(max=hops[np.isfinite(hops)].max() + 1) ** 2
    squares -= squares.mean(0)
    left, sizes, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    return left[:, :2] * np.sqrt(sizes[:2] * size / sizes[0])
