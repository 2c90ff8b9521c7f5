"""Points and their nearest neighbours."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.neighbors import NearestNeighbors
from torch_geometric.data import Data

from qgnn._support.checks import as_numbers, check_count, check_finite
from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn._support.sparse import at_least_single

_LEAST_SURE_DISTANCE = 1e-4
_FEWER_NEIGHBORS = Message("Lower `n_neighbors`")


def as_points(points: Any) -> np.ndarray:
    """Return checked points ``[N, D]`` in double precision."""
    if isinstance(points, Data):
        points = points.x if points.pos is None else points.pos
    if sp.issparse(points) or isinstance(points, torch.Tensor):
        what = f"Storing points of shape {list(points.shape)} as a dense array"
        require_memory(16 * math.prod(points.shape), what, "Reduce the number of columns first")
        points = points.toarray() if sp.issparse(points) else _as_array(points)
    values = as_numbers(points)
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(
            f"points is {values.dtype} of shape {list(values.shape)}; pass real numbers with one "
            "row per point, [N, D]."
        )
    values = values.astype(np.float64)
    check_finite("points", torch.from_numpy(values))
    return values


def _as_array(points: torch.Tensor) -> np.ndarray:
    points = points.to_dense()
    return at_least_single(points).numpy(force=True)


def check_neighbors(n_neighbors: int, num_points: int) -> None:
    check_count("n_neighbors", n_neighbors)
    if n_neighbors >= num_points:
        raise ValueError(
            Message(
                "`n_neighbors` is {}, but each of the {} point(s) has only {} others. Ask for "
                "fewer neighbours.",
                n_neighbors,
                num_points,
                num_points - 1,
            )
        )


def standard_frame(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a centre and a power of two that bring points near the origin and the unit length.

    The centre's coordinates occur among the points, so equal integer distances stay exactly equal.
    """
    centre = np.quantile(points, 0.5, axis=0, method="lower")
    return centre, float(np.ldexp(1.0, np.frexp(abs(points - centre).max())[1] - 1))


def nearest(points: np.ndarray, n_neighbors: int, queries: np.ndarray | None = None) -> np.ndarray:
    """Return indices ``[queries, k]``. A point's copy may be its neighbour, but never itself."""
    check_neighbors(n_neighbors, len(points))
    count = len(points if queries is None else queries)
    require_memory(
        64 * count * n_neighbors,
        f"Finding {n_neighbors:,} neighbours for each point",
        _FEWER_NEIGHBORS,
    )
    centre, unit = standard_frame(points)
    points = (points - centre) / unit
    queries = None if queries is None else (queries - centre) / unit
    search = NearestNeighbors(n_neighbors=n_neighbors).fit(points)
    distances, neighbors = search.kneighbors(queries)
    # In many dimensions scikit-learn expands ‖x - y‖², which rounds away distances far below ‖x‖.
    lengths = np.linalg.norm(points if queries is None else queries, axis=1)
    imprecise = distances[:, -1] < _LEAST_SURE_DISTANCE * lengths
    if imprecise.any():
        search = NearestNeighbors(n_neighbors=n_neighbors, algorithm="kd_tree").fit(points)
        neighbors[imprecise] = search.kneighbors(queries, return_distance=False)[imprecise]
    return neighbors


def neighbor_matrix(neighbors: np.ndarray, values: np.ndarray | float = 1.0) -> sp.csr_array:
    size, count = neighbors.shape
    entries = np.broadcast_to(values, neighbors.shape).ravel()
    return sp.csr_array((entries, (np.arange(size).repeat(count), neighbors.ravel())), (size, size))


def neighbor_graph(points: np.ndarray, n_neighbors: int, mutual: bool = False) -> sp.csr_array:
    """Join two points if either is a neighbour of the other, or with ``mutual`` if both are."""
    directed = neighbor_matrix(nearest(points, n_neighbors))
    return sp.csr_array(directed.minimum(directed.T) if mutual else directed.maximum(directed.T))
