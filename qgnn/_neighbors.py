"""Points and their nearest neighbours."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.neighbors import NearestNeighbors

from qgnn._checks import check_count, check_finite


def as_points(points: Any) -> np.ndarray:
    """Return checked points ``[N, D]`` in double precision."""
    values = points.numpy(force=True) if isinstance(points, torch.Tensor) else np.asarray(points)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(
            f"points is {values.dtype} of shape {list(values.shape)}; pass real numbers with one "
            "row per point, [N, D]."
        )
    values = values.astype(np.float64)
    check_finite("points", torch.from_numpy(values))
    return values


def check_neighbors(n_neighbors: int, num_points: int) -> None:
    check_count("n_neighbors", n_neighbors)
    if n_neighbors >= num_points:
        raise ValueError(
            f"n_neighbors is {n_neighbors}, but each of the {num_points} point(s) has only "
            f"{num_points - 1} others. Ask for fewer neighbours."
        )


def nearest(points: np.ndarray, n_neighbors: int, queries: np.ndarray | None = None) -> np.ndarray:
    """Return indices ``[queries, k]``. A point's copy may be its neighbour, but never itself."""
    check_neighbors(n_neighbors, len(points))
    search = NearestNeighbors(n_neighbors=n_neighbors).fit(points)
    return search.kneighbors(queries, return_distance=False)


def neighbor_matrix(neighbors: np.ndarray, values: np.ndarray | float = 1.0) -> sp.csr_array:
    size, count = neighbors.shape
    entries = np.broadcast_to(values, neighbors.shape).ravel()
    return sp.csr_array((entries, (np.arange(size).repeat(count), neighbors.ravel())), (size, size))


def neighbor_graph(points: np.ndarray, n_neighbors: int, mutual: bool = False) -> sp.csr_array:
    """Join two points if each is among the other's nearest, or unless ``mutual``, if either is."""
    arcs = neighbor_matrix(nearest(points, n_neighbors))
    return sp.csr_array(arcs.minimum(arcs.T) if mutual else arcs.maximum(arcs.T))
