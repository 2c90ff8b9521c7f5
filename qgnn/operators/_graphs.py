"""The matrices of a graph given in any of the accepted forms."""

from typing import TypeAlias

import networkx as nx
import scipy.sparse as sp
import torch
from torch_geometric.data import Data

from qgnn.operators._adjacency import Adjacency, build_adjacency, edge_list
from qgnn.operators._matrices import Matrix, as_csr

Graph: TypeAlias = Data | nx.Graph | Matrix
_DOUBLE = torch.zeros(0, dtype=torch.float64)


def adjacency_matrix(graph: Graph) -> sp.csr_array:
    """Return the matrix whose entry (i, j) is the weight of the edge from i to j."""
    if isinstance(graph, Data):
        if "edge_index" not in graph and "adj_t" not in graph:
            raise ValueError("The Data has no edge_index; give it one, even if it is empty.")
        given = graph.edge_index if "edge_index" in graph else graph.adj_t
        edges, weights, _ = edge_list(given, graph.edge_weight)
        built = build_adjacency(edges, weights, graph.num_nodes, _DOUBLE, False, False)
        return as_csr(built.to_scipy().T)
    if isinstance(graph, nx.Graph):
        if not len(graph):
            raise ValueError("The graph has no nodes; pass one with at least one.")
        return as_csr(nx.to_scipy_sparse_array(graph, dtype=float))
    return as_csr(graph)


def normalized_adjacency(graph: Graph, add_self_loops: bool = True) -> sp.csr_array:
    """Return D^-1/2 (A + I) D^-1/2, the matrix by which ``QGCLConv`` multiplies the features.

    ``graph`` is a PyG ``Data``, a NetworkX graph, or an adjacency matrix.

    >>> normalized_adjacency(nx.path_graph(2)).toarray()
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    matrix = adjacency_matrix(graph)
    if matrix.dtype.kind == "c":
        raise ValueError("The graph has complex weights, which give no degrees. Pass real ones.")
    plain = Adjacency.from_scipy(matrix.T, _DOUBLE)
    size = plain.num_nodes
    return build_adjacency(
        plain.edges, plain.weights, size, _DOUBLE, True, add_self_loops
    ).to_scipy()
