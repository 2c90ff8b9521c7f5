"""The matrices of a graph given in any of the accepted forms."""

from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.autograd import as_array
from qgnn._support.devices import in_finest_dtype
from qgnn.operators._adjacency import Adjacency, build_adjacency, check_edges, edge_list
from qgnn.operators._matrices import Matrix, as_csr, is_hermitian

Graph: TypeAlias = Data | nx.Graph | Matrix
_DOUBLE = torch.zeros(0, dtype=torch.float64)


def adjacency_matrix(graph: Graph) -> sp.csr_array:
    """Return the matrix whose entry (i, j) is the weight of the edge from i to j."""
    if isinstance(graph, Data):
        if "edge_index" not in graph and "adj_t" not in graph:
            raise ValueError(
                "The Data has no edge_index. Give it one, of shape [2, 0] if the graph has no "
                "edges."
            )
        given = graph.edge_index if "edge_index" in graph else graph.adj_t
        edges, weights, _ = edge_list(given, graph.edge_weight)
        built = build_adjacency(edges, weights, graph.num_nodes, _DOUBLE, False, False)
        return as_csr(built.to_scipy().T)
    if isinstance(graph, nx.Graph):
        if not len(graph):
            raise ValueError("The graph has no nodes. Pass a graph with at least one.")
        return as_csr(nx.to_scipy_sparse_array(graph, dtype=float))
    return as_csr(graph)


def undirected_edges(graph: Graph) -> tuple[int, Tensor, Tensor]:
    """As :func:`each_edge_once`, for any form of a graph. Torch's weights keep their gradient."""
    if isinstance(graph, Data) and "edge_index" in graph:
        return each_edge_once(graph.edge_index, graph.edge_weight, graph.num_nodes)
    matrix = adjacency_matrix(graph)
    if isinstance(graph, Tensor) and graph.requires_grad:
        return each_edge_once(graph.to_sparse(), None, len(graph))
    adjacency = Adjacency.from_scipy(matrix, _DOUBLE)
    return each_edge_once(adjacency.edges, adjacency.weights, adjacency.num_nodes)


def each_edge_once(
    edge_index: Any, edge_weight: Tensor | None, num_nodes: int | None
) -> tuple[int, Tensor, Tensor]:
    """Return the number of nodes, the edges ``[2, E]`` and their weights, without self-loops."""
    edges, weights, stated = edge_list(edge_index, edge_weight)
    if num_nodes is None and stated >= 0:
        num_nodes = stated
    elif num_nodes is None:
        num_nodes = int(edges.max()) + 1 if edges.numel() else 1
    check_edges(edges, weights, num_nodes)
    edges = edges.long()
    weights = torch.ones_like(edges[0]) if weights is None else weights
    weights = weights if weights.is_floating_point() else in_finest_dtype(weights)
    (sources, targets), values = as_array(edges), as_array(in_finest_dtype(weights))
    keys = np.minimum(sources, targets) * num_nodes + np.maximum(sources, targets)
    pairs, pair_of_column = np.unique(keys, return_inverse=True)
    # Most graphs are exactly symmetric, which is much quicker to see.
    differences = np.bincount(pair_of_column, np.sign(targets - sources) * values)
    if differences.any() and not is_hermitian(Adjacency(edges, weights, num_nodes).to_scipy()):
        raise ValueError(
            "The graph is directed, but a gate between two nodes has no direction. List each edge "
            "in both directions with the same weight, as PyG's to_undirected does."
        )
    ends = np.stack(np.divmod(pairs, max(num_nodes, 1)))
    apart = np.flatnonzero(ends[0] != ends[1])
    edges, columns, kept = (
        torch.from_numpy(each).to(edges.device) for each in (ends[:, apart], pair_of_column, apart)
    )
    sums = weights.new_zeros(len(pairs)).index_add(0, columns, weights / 2)
    return num_nodes, edges, sums.index_select(0, kept)


def normalized_adjacency(graph: Graph, add_self_loops: bool = True) -> sp.csr_array:
    """Return Â = D^-1/2 (A + I) D^-1/2, the matrix by which ``QGCLConv`` multiplies the features.

    A is the weighted adjacency matrix, and D is the diagonal matrix of the degrees of A + I. This
    is the normalisation of PyG's ``GCNConv``. As there, row i holds the edges that end at node i.

    Args:
        graph: A PyG ``Data``, a NetworkX graph, or a SciPy, NumPy or torch adjacency matrix.
        add_self_loops: Whether to give a self-loop of weight 1 to each node that has none. If
            False, the result is D^-1/2 A D^-1/2.

    Returns:
        A SciPy sparse array ``[N, N]``.

    >>> normalized_adjacency(nx.path_graph(2)).toarray()
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    matrix = adjacency_matrix(graph)
    if matrix.dtype.kind == "c":
        raise ValueError(
            "The graph has complex weights, so its degrees cannot be normalised. Pass real weights."
        )
    plain = Adjacency.from_scipy(matrix.T, _DOUBLE)
    size = plain.num_nodes
    return build_adjacency(
        plain.edges, plain.weights, size, _DOUBLE, True, add_self_loops
    ).to_scipy()
