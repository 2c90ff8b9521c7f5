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
    """Return rings of 41 nodes with chords, whose ten lengths are the classes (Murphy et al.).

    Each class has ``copies`` graphs, numbered at random.

    >>> len(skip_link_graphs()), skip_link_graphs()[0].num_edges
    (150, 164)
    """
    check_count("copies", copies)
    random, rings = np.random.RandomState(seed), [nx.circulant_graph(41, [1, s]) for s in _SKIPS]
    return [_shuffled(ring, y, random) for y, ring in enumerate(rings) for _ in range(copies)]


def cycle_graphs(sizes: Iterable[int], seed: int = 0) -> list[Data]:
    """Return every pair of cycles with so many nodes (class 1), and as many single cycles (0).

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
