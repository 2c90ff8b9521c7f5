"""Regular graphs, which message passing cannot tell apart."""

from collections.abc import Iterable

import networkx as nx
import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from qgnn._support.checks import check_count

_SKIPS = (2, 3, 4, 5, 6, 9, 11, 12, 13, 16)


def skip_link_graphs(copies: int = 15, seed: int = 0) -> list[Data]:
    """Generate the circular skip link graphs of Murphy et al., a test of expressive power.

    Each graph is a ring of 41 nodes in which node i is also joined to node i + s. The class is
    given by the skip length s, which has ten values. Every node has degree 4 and the feature 1, so
    a message-passing network cannot tell the classes apart.

    Args:
        copies: The number of graphs in each class. Each copy numbers its nodes at random.
        seed: The seed of that numbering.

    Returns:
        10 × ``copies`` graphs, each with ``x`` ``[41, 1]``, ``edge_index`` and a class ``y``.

    >>> len(skip_link_graphs()), skip_link_graphs()[0].num_edges
    (150, 164)
    """
    check_count("copies", copies)
    random, rings = np.random.RandomState(seed), [nx.circulant_graph(41, [1, s]) for s in _SKIPS]
    return [_shuffled(ring, y, random) for y, ring in enumerate(rings) for _ in range(copies)]


def cycle_graphs(sizes: Iterable[int], seed: int = 0) -> list[Data]:
    """Generate graphs that are either one cycle (class 0) or two disjoint cycles (class 1).

    Every node has degree 2 and the feature 1, so a message-passing network cannot tell the classes
    apart. Each way of dividing a size into two cycles gives one graph of class 1, and one single
    cycle of the same size to balance it.

    Args:
        sizes: The total numbers of nodes, each at least 6.
        seed: The seed of the random numbering of each graph's nodes.

    Returns:
        A list of graphs, each with ``x`` ``[N, 1]``, ``edge_index`` and a class ``y``.

    >>> [int(graph.y) for graph in cycle_graphs([8])]
    [0, 1, 0, 1]
    """
    random, graphs = np.random.RandomState(seed), []
    for size in sizes:
        check_count("A size", size, 6)
        for smaller in range(3, size // 2 + 1):
            two = nx.disjoint_union(nx.cycle_graph(smaller), nx.cycle_graph(size - smaller))
            graphs += [_shuffled(nx.cycle_graph(size), 0, random), _shuffled(two, 1, random)]
    return graphs


def _shuffled(graph: nx.Graph, label: int, random: np.random.RandomState) -> Data:
    edges = torch.from_numpy(random.permutation(len(graph))[np.array(graph.edges).T]).long()
    return Data(torch.ones(len(graph), 1), to_undirected(edges), y=torch.tensor([label]))
