"""The matrices that both forms of locally linear embedding start from."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components

from qgnn._support.checks import check_count, check_range
from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn._support.points import as_points, check_neighbors, neighbor_matrix
from qgnn._support.warnings import warn
from qgnn.nn._eigen.embedding import check_components


def check_options(n_components: int, n_neighbors: int, reg: float) -> None:
    check_count("n_components", n_components)
    check_count("n_neighbors", n_neighbors)
    check_range("reg", reg, 1e-12)


def checked_points(points: Any, n_components: int, n_neighbors: int) -> np.ndarray:
    values = as_points(points)
    size, width = values.shape
    check_neighbors(n_neighbors, size)
    check_components(
        n_components, min(size - 1, width), f"{size} points in {width} dimension(s) give"
    )
    n_bytes = 8 * size * n_neighbors * (width + 12 * n_neighbors)
    require_memory(n_bytes, f"{size:,} systems of {n_neighbors} neighbours", "Use fewer of either")
    return values


def output_dtype(points: Any) -> torch.dtype:
    doubles = str(getattr(points, "dtype", "")).endswith("float64")
    return torch.float64 if doubles else torch.get_default_dtype()


def local_systems(differences: np.ndarray, reg: float) -> np.ndarray:
    """Return (C/tr C + reg·I)/(1 + reg) ``[N, k, k]`` for differences ``[N, k, D]``.

    C/tr C is the state Σ ΔX[j, m]|j⟩|m⟩ with |m⟩ traced out (eq. 14). It is singular if k > D.
    """
    largest = np.abs(differences).max((1, 2), keepdims=True)
    scaled = differences / np.where(largest > 0, largest, 1)
    gram = scaled @ scaled.swapaxes(1, 2)
    traces = gram.trace(axis1=1, axis2=2)[:, None, None]
    return (gram / np.where(traces > 0, traces, 1) + reg * np.eye(gram.shape[1])) / (1 + reg)


def misfit_matrix(neighbors: np.ndarray, weights: np.ndarray) -> sp.csr_array:
    """Return I - W, whose row i gives point i minus its reconstruction."""
    return sp.csr_array(sp.eye_array(len(neighbors)) - neighbor_matrix(neighbors, weights))


def warn_if_disconnected(neighbors: np.ndarray) -> None:
    """Each group of points whose neighbours all lie within it adds a zero eigenvalue."""
    count, group = connected_components(neighbor_matrix(neighbors), connection="strong")
    closed = count - len(np.unique(group[(group[neighbors] != group[:, None]).any(1)]))
    if closed > 1:
        warn(
            f"The neighbour graph has {closed} components, whose points have no neighbour outside "
            "their own. The first coordinates therefore only say which component a point is in. "
            + Message("Raise `n_neighbors`.")
        )
