"""Small steps in plain torch that the engines for graphs share."""

import torch
from torch import Tensor

from qgnn.sim._description.gates import Gate, target_matrices
from qgnn.sim._description.graph.topology import Topology


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return ``values[..., index]``, with a much quicker gradient. One shared value stays one."""
    if values.shape[-1] == 1 and len(index):
        return values
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def product_of_rows(factors: Tensor) -> Tensor:
    """Multiply over the last dimension but one. ``torch.prod`` would divide for its gradient."""
    if not factors.shape[-2]:
        return factors.new_ones(*factors.shape[:-2], factors.shape[-1])
    left_over = list[Tensor]()
    while (count := factors.shape[-2]) > 1:
        first, second, *odd = factors.split(count // 2, -2)
        factors, left_over = first * second, left_over + odd
    for each in left_over:
        factors = factors * each
    return factors.squeeze(-2)


def sums_at_nodes(topology: Topology, by_edge: Tensor) -> Tensor:
    """Add ``[1 or edges, circuits]`` to both ends of each edge, giving ``[nodes, circuits]``."""
    ends = torch.from_numpy(topology.edges.ravel()).to(by_edge.device)
    by_end = by_edge.expand(topology.n_edges, -1).repeat(2, 1)
    return by_edge.new_zeros(topology.n_nodes, by_edge.shape[1]).index_add(0, ends, by_end)


def node_matrices(gate: Gate, angles: Tensor | None, zero: Tensor) -> Tensor:
    """Return a one-qubit gate's matrix ``[..., 2, 2]`` for each of any ``angles``."""
    dtype = zero.dtype.to_complex()
    if angles is None:
        return target_matrices(gate, zero.new_zeros(1, 0), dtype)[0, 0]
    return target_matrices(gate, angles.reshape(-1, 1), dtype).view(*angles.shape, 2, 2)
