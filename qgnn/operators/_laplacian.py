"""Graph Laplacians."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qgnn._support.checks import check_choice
from qgnn._support.messages import LARGEST_COMPONENT, Message, either
from qgnn._support.warnings import warn
from qgnn.operators._graphs import Graph, adjacency_matrix
from qgnn.operators._matrices import is_hermitian


def laplacian(graph: Graph, normalization: str | None = None, degree: str = "out") -> sp.csr_array:
    """Return the Laplacian L = D - A of a graph, or its normalised form.

    A is the weighted adjacency matrix without self-loops, and D is the diagonal matrix of its
    degrees. An isolated node has a row of zeros, as in SciPy.

    Args:
        graph: A PyG ``Data``, a NetworkX graph, or a SciPy, NumPy or torch adjacency matrix. No
            weight may be negative.
        normalization: None for D - A, or ``"sym"`` for D^-1/2 (D - A) D^-1/2.
        degree: Whether D holds the ``"out"`` degrees or the ``"in"`` degrees. They differ only for
            a directed graph.

    Returns:
        A SciPy sparse array ``[N, N]``.

    >>> laplacian([[0, 2], [2, 0]]).toarray()
    array([[ 2., -2.],
           [-2.,  2.]])
    """
    check_choice("normalization", normalization, (None, "sym"))
    check_choice("degree", degree, ("out", "in"))
    weights = _edge_weights(graph)
    degrees = weights.sum(1 if degree == "out" else 0)
    if not np.isfinite(degrees).all():
        raise ValueError("A node's weights sum to more than double precision holds. Rescale them.")
    matrix = sp.diags_array(degrees) - weights
    if normalization:
        scales = sp.diags_array(np.where(degrees > 0, degrees, 1) ** -0.5)
        matrix = scales @ matrix @ scales
    return sp.csr_array(matrix)


def undirected_weights(graph: Graph) -> sp.csr_array:
    """Return the checked, symmetric weights of a graph, without self-loops."""
    weights = _edge_weights(graph)
    if not is_hermitian(weights):
        difference = sp.coo_array(abs(weights - weights.T))
        i, j = (int(index[difference.data.argmax()]) for index in difference.coords)
        raise ValueError(
            f"The graph is directed: the weight from node {i} to {j} is {weights[i, j]:g}, but "
            f"{weights[j, i]:g} the other way. This method needs an undirected graph; use "
            "A + A.T, graph.to_undirected() or PyG's ToUndirected."
        )
    return sp.csr_array((weights + weights.T) / 2)


def null_vector(weights: sp.csr_array, normalization: str | None) -> np.ndarray:
    """Return the trivial eigenvector of the Laplacian, unscaled: ones, or the roots of degrees."""
    degrees = weights.sum(1) if normalization else np.ones(weights.shape[0])
    return np.sqrt(np.where(degrees > 0, degrees, 1))


def warn_if_disconnected(weights: sp.csr_array) -> None:
    count, _ = connected_components(weights, directed=False)
    if count > 1:
        warn(
            f"The graph has {count} connected components, so {count} eigenvalues are zero and "
            "their vectors only tell the components apart. "
            + Message(
                "Embed each component on its own with `per_component=True`, keep only the largest "
                "with {}, or raise `n_components`.",
                LARGEST_COMPONENT,
            )
        )


def _edge_weights(graph: Graph) -> sp.csr_array:
    weights = adjacency_matrix(graph)
    if weights.dtype.kind == "c" or weights.min() < 0:
        raise ValueError(
            "The graph has negative or complex weights, and a Laplacian needs non-negative ones. "
            + either(
                "Take their magnitudes, or drop those edges.",
                "Pass `negative='absolute'` or `negative='drop'`.",
            )
        )
    weights = sp.csr_array(weights - sp.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    return weights
