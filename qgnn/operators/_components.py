"""Split a graph into its connected components, which is a classical step."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True, eq=False)
class Component:
    """A connected graph, and every place where it occurs with its nodes in the same order.

    Attributes:
        weights: Its adjacency matrix ``[n, n]``.
        nodes: The numbers ``[copies, n]`` that its nodes have in the whole graph.
        scale: The factor √(n/N) on its unit vectors. It gives their entries the mean square 1/N in
            every component, where a pair of nodes would otherwise dwarf a large component.
    """

    weights: sp.csr_array
    nodes: np.ndarray
    scale: float

    @property
    def size(self) -> int:
        return self.weights.shape[0]


def component_numbers(weights: sp.csr_array) -> np.ndarray:
    """Return each node's component. They are numbered by falling size, and then by first node."""
    labels = connected_components(weights, directed=False)[1]
    _, first_nodes, sizes = np.unique(labels, return_index=True, return_counts=True)
    return np.lexsort((first_nodes, -sizes)).argsort()[labels]


def distinct_components(weights: sp.csr_array) -> list[Component]:
    """Return the components of an undirected graph, largest first, with equal ones merged."""
    numbers = component_numbers(weights)
    order = numbers.argsort(kind="stable")
    blocks = weights[order][:, order].sorted_indices()
    ends = np.bincount(numbers).cumsum()
    starts_by_content: dict[tuple[bytes, ...], list[int]] = {}
    for start, end in zip([0, *ends[:-1]], ends, strict=True):
        rows = blocks.indptr[start : end + 1]
        entries = slice(rows[0], rows[-1])
        content = rows - rows[0], blocks.indices[entries] - int(start), blocks.data[entries]
        starts_by_content.setdefault(tuple(part.tobytes() for part in content), []).append(start)
    components = []
    for starts in starts_by_content.values():
        start = starts[0]
        end = ends[numbers[order[start]]]
        nodes = order[np.add.outer(starts, np.arange(end - start))]
        scale = float(np.sqrt((end - start) / len(order)))
        components.append(Component(blocks[start:end, start:end], nodes, scale))
    return components
