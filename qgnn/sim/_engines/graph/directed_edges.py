"""Lay out the two directions of every edge, so that products over a node's neighbours are slices.

Nodes of one degree d form a block, whose directed edges are an array ``[d, nodes]``. Higher degrees
are rounded up, which keeps the blocks few. The padding that this adds is its own reverse, and
belongs to no edge of the graph.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.caches import cached
from qgnn.sim._description.graph.topology import Topology
from qgnn.sim._engines.graph.arithmetic import product_of_rows


class DirectedEdges(NamedTuple):
    """Both directions of every edge, each stored under the node that it leaves.

    Attributes:
        blocks: Each block's degree and number of nodes.
        nodes: The graph's node in each place, in the order of the blocks. ``places`` is the
            inverse.
        tails: The place of the node that each directed edge leaves.
        edges: The undirected edge of each directed edge, or the number of edges for padding.
        reverse: The directed edge that leads back.
        of_edges: ``[2, M]``, the two directions of each edge.
    """

    blocks: list[tuple[int, int]]
    nodes: Tensor
    places: Tensor
    tails: Tensor
    edges: Tensor
    reverse: Tensor
    of_edges: Tensor

    def products(self, values: Tensor) -> Tensor:
        """Multiply ``values`` ``[..., directed edges]`` over the edges that leave each node."""
        return torch.cat([product_of_rows(block) for block in self._split(values)], -1)

    def products_of_others(self, values: Tensor) -> Tensor:
        """For each directed edge, multiply its node's other edges' values, which may be zero."""
        return torch.cat([_others(block).flatten(-2) for block in self._split(values)], -1)

    def _split(self, values: Tensor) -> list[Tensor]:
        parts = values.split([degree * count for degree, count in self.blocks], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.blocks, strict=True)]


@cached(4)
def directed_edges_of(topology: Topology, device: torch.device) -> DirectedEdges:
    degrees, adjacency, n_edges = topology.degrees, topology.adjacency, topology.n_edges
    # This keeps the two leading bits: 1, 2, 3, 4, 6, 8, 12, 16 and so on.
    unit = 2 ** (np.frexp(degrees)[1].astype(int) - 2).clip(0)
    rounded = -(-degrees // unit) * unit
    nodes = rounded.argsort(kind="stable")
    places = np.empty_like(nodes)
    places[nodes] = np.arange(len(nodes))
    slots, counts = np.unique(rounded, return_counts=True)
    first_places = counts.cumsum() - counts
    first_directed = (slots * counts).cumsum() - slots * counts

    # Entry k of a node's row in the adjacency is its directed edge in slot k.
    tail, block = np.arange(len(nodes)).repeat(degrees), slots.searchsorted(rounded).repeat(degrees)
    slot = np.arange(len(tail)) - adjacency.indptr[tail]
    directed = first_directed[block] + slot * counts[block] + places[tail] - first_places[block]
    of_edges = np.empty((2, n_edges), int)
    of_edges[(tail > adjacency.indices).astype(int), adjacency.data - 1] = directed
    edges, reverse = np.full(rounded.sum(), n_edges), np.arange(rounded.sum())
    edges[of_edges], reverse[of_edges] = np.arange(n_edges), of_edges[::-1]
    blocks = list(zip(slots.tolist(), counts.tolist(), strict=True))
    places_by_block = np.split(np.arange(len(nodes)), first_places[1:])
    tails = np.concatenate([*map(np.tile, places_by_block, slots)])
    with lasting():
        tables = nodes, places, tails, edges, reverse, of_edges
        return DirectedEdges(blocks, *(torch.from_numpy(table).to(device) for table in tables))


def _others(block: Tensor) -> Tensor:
    """Multiply the edges in pairs. An edge's others are its partner and the other pairs."""
    degree = block.shape[-2]
    if degree < 3:
        return block.flip(-2) if degree == 2 else torch.ones_like(block)
    if degree == 3:
        return block.roll(1, -2) * block.roll(2, -2)
    first, second = block.chunk(2, -2)
    other_pairs = _others(first * second)
    return torch.cat([other_pairs * second, other_pairs * first], -2)
