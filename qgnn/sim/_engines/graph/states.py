"""Simulate the state vectors of some regions in plain torch.

The compiled loops need many rows and the CPU. Here a layer of edge gates is one phase for each
amplitude, and the nodes' gates between two layers are one Kronecker product. An evolution is a
Chebyshev series.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._description.gates import gate
from qgnn.sim._description.graph.circuit import GraphGates, Step
from qgnn.sim._description.graph.layouts import Layout
from qgnn.sim._engines.evolution.chebyshev import evolved
from qgnn.sim._engines.evolution.flips import Flips
from qgnn.sim._engines.graph.arithmetic import node_matrices

_FUSED_QUBITS = 4
# The gates that rotate each axis into Z, and back.
_INTO_Z = {"X": ("h", "h"), "Y": ("sx", "sxdg"), "Z": ("z", "z")}


def final_states(circuit: GraphGates, layout: Layout, reaches: Sequence[int]) -> Tensor:
    """Return ``[regions·circuits, 2**width]``, in which place i is bit i of the index."""
    regions, zero = layout.regions, circuit.zero
    nodes, edges = (
        torch.from_numpy(each).to(zero.device) for each in (regions.nodes, layout.edges)
    )
    shape = len(regions), circuit.n_circuits, regions.width
    identity = torch.eye(2, dtype=zero.dtype.to_complex(), device=zero.device).expand(*shape, 2, 2)
    # The nodes' gates wait, as one matrix for each, until an edge gate needs them done.
    state, waiting = None, identity
    for step, reach in zip(circuit.with_cz_as_phase.steps, reaches, strict=True):
        if not step.on_edges:
            angles = (angle.expand(circuit.topology.n_nodes, -1)[nodes].mT for angle in step.angles)
            for each in step.gates:
                angle = next(angles) if each.n_angles else None
                waiting = node_matrices(each, angle, zero) @ waiting
            continue
        if not reach:
            continue
        if step.terms:
            state = _applied(waiting, state, regions.width)
            state, waiting = _evolved(step, state, nodes, edges, layout), identity
            continue
        links = _links(step.angles[0].expand(circuit.topology.n_edges, -1), edges, layout)
        if step.gates[0].controls:
            # A controlled phase φ is RZZ(-φ/2), and RZ(φ/2) on both ends.
            waiting = node_matrices(gate("rz", 0), (links + links.mT).sum(-1) / 2, zero) @ waiting
            links = -links / 2
        names = _INTO_Z[step.axis or ""]
        there, back = (node_matrices(gate(name, 0), None, zero) for name in names)
        state = _applied(there @ waiting, state, len(layout.spots(False, reach)))
        half = _zz_sums(links) / 2
        state, waiting = state * torch.complex(half.cos(), -half.sin()), back @ identity
    return _applied(waiting, state, len(layout.spots(False, 0))).flatten(0, 1)


def _evolved(step: Step, state: Tensor, nodes: Tensor, edges: Tensor, layout: Layout) -> Tensor:
    """Apply an evolution to the states ``[regions, circuits, 2**width]`` of whole graphs."""
    topology, (n_regions, n_circuits, size) = layout.regions.topology, state.shape
    width, given = layout.regions.width, step.coefficients
    real = partial(torch.zeros, dtype=state.dtype.to_real(), device=state.device)
    diagonal, weights, masks = real(1, 1, size), [], []
    if "z" in given:
        diagonal = _z_sums(given["z"].expand(topology.n_nodes, -1)[nodes].mT)
    if "zz" in given:
        links = _links(given["zz"].expand(topology.n_edges, -1), edges, layout)
        diagonal = diagonal + _zz_sums(links)
    if "x" in given:
        weights.append(given["x"].expand(topology.n_nodes, n_circuits)[nodes])
        masks.append(np.tile(1 << np.arange(width), (n_regions, 1)))
    if "xy" in given:
        edges_of_regions, masks_of_regions = _edges_of_each(layout)
        padded = torch.cat([given["xy"].expand(topology.n_edges, n_circuits), real(1, n_circuits)])
        weights.append(padded[torch.from_numpy(edges_of_regions).to(state.device)])
        masks.append(masks_of_regions)
    flips = Flips(width, np.hstack(masks).repeat(n_circuits, 0))
    rows = diagonal.expand(state.shape), torch.cat(weights, 1).mT, state
    return evolved(flips, *(each.flatten(0, 1) for each in rows)).view(state.shape)


def _edges_of_each(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return each region's edges ``[regions, most]``, or -1, and the bits of their ends, or 0."""
    is_lacking = layout.edges < 0
    columns = is_lacking.argsort(1, "stable")[:, : (~is_lacking).sum(1).max()]
    edges = np.take_along_axis(layout.edges, columns, 1)
    bits = np.array([1 << first | 1 << second for first, second in layout.pairs], int)
    return edges, np.where(edges < 0, 0, bits[columns])


def _links(angles: Tensor, edges: Tensor, layout: Layout) -> Tensor:
    """Return the angles ``[regions, circuits, width, width]``, with each edge once."""
    width = layout.regions.width
    on_pairs = torch.nn.functional.pad(angles, (0, 0, 0, 1))[edges].mT
    places = edges.new_tensor([first * width + second for first, second in layout.pairs])
    links = on_pairs.new_zeros(*on_pairs.shape[:2], width**2)
    return links.scatter(-1, places.expand_as(on_pairs), on_pairs).unflatten(-1, (width, width))


def _applied(matrices: Tensor, state: Tensor | None, count: int) -> Tensor:
    """Apply ``[..., width, 2, 2]`` to the first ``count`` places, or without a state to |0…0⟩."""
    if state is None:
        return _kronecker(matrices[..., :1])[..., 0]
    for group in matrices[..., :count, :, :].tensor_split(-(-count // _FUSED_QUBITS), -3):
        # Each product acts on the lowest bits, and leaves them as the highest.
        mixer = _kronecker(group)
        state = (mixer @ state.unflatten(-1, (-1, mixer.shape[-1])).mT).flatten(-2)
    return state.unflatten(-1, (2**count, -1)).mT.flatten(-2)


def _kronecker(matrices: Tensor) -> Tensor:
    product, *higher = matrices.unbind(-3)
    for matrix in higher:
        blocks = matrix[..., :, None, :, None] * product[..., None, :, None, :]
        product = blocks.flatten(-2).flatten(-3, -2)
    return product


def _zz_sums(links: Tensor) -> Tensor:
    """Return Σ links[i, j]·Z_i·Z_j for each index, from the sums for its low and high bits."""
    middle = links.shape[-1] // 2
    low, high = _signs(middle, links), _signs(links.shape[-1] - middle, links)
    within_low = (low @ links[..., :middle, :middle] * low).sum(-1)
    within_high = (high @ links[..., middle:, middle:] * high).sum(-1)
    across = high @ links[..., :middle, middle:].mT @ low.T
    return (across + within_high[..., None] + within_low[..., None, :]).flatten(-2)


def _z_sums(fields: Tensor) -> Tensor:
    """Return Σ fields[i]·Z_i for each index."""
    middle = fields.shape[-1] // 2
    low = fields[..., :middle] @ _signs(middle, fields).T
    high = fields[..., middle:] @ _signs(fields.shape[-1] - middle, fields).T
    return (high[..., None] + low[..., None, :]).flatten(-2)


def _signs(width: int, like: Tensor) -> Tensor:
    """Return Z's value ``[2**width, width]`` for each index and bit."""
    indices, bits = (torch.arange(count, device=like.device) for count in (2**width, width))
    return (1 - 2 * (indices[:, None] >> bits & 1)).to(like.dtype)
