"""The simulator's quick way through equivariant circuits, many of one width at a time.

A layer's RZ and RZZ gates are one phase for each amplitude. Its RY gates are a Kronecker product,
which is applied a few qubits at a time.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qgnn._support.memory import require_memory
from qgnn.nn._equivariant.circuit import GraphAngles
from qgnn.nn._equivariant.regions import Regions

_FUSED_QUBITS = 3
# Small parts stay in the cache. Past the second size, states are made again in place of being kept.
_BYTES_AT_ONCE, _MOST_KEPT_BYTES = 6e7, 5e8


def require_room(angles: GraphAngles, regions: Regions) -> float:
    """Return the bytes that one of these circuits takes, with what its gradient keeps."""
    width, circuits = regions.nodes.shape[1], len(angles.phis)
    copies = 8 + 20 * angles.layers * (torch.is_grad_enabled() and angles.betas.requires_grad)
    n_bytes = angles.betas.element_size() * circuits * copies * 2.0 ** min(width, 1000)
    if regions.hops is None:
        what, remedy = (
            f"A graph of {width:,} nodes",
            "Use readout='node' with fewer layers, so that light cones stand in for it",
        )
    else:
        what = f"The light cone of node {regions.nodes[0, 0]}, with {width:,} nodes,"
        remedy = "Use fewer layers (one suits any graph)"
    require_memory(n_bytes, what, remedy)
    return n_bytes


def probabilities(angles: GraphAngles, regions: Regions) -> Tensor:
    """Return ``[regions, circuits, outcomes]``: of all nodes, or of a cone's own node alone."""
    n_bytes = require_room(angles, regions)
    step = max(1, int(_BYTES_AT_ONCE / n_bytes))
    links = _links(angles, regions.nodes)
    by_region = (table[..., regions.nodes].movedim(2, 0) for table in (angles.alphas, angles.betas))
    hops = 0 * regions.nodes if regions.hops is None else regions.hops
    widths = [int((hops <= reach).sum(1).max()) for reach in range(angles.layers, -1, -1)]
    simulate = partial(_simulated, phis=angles.phis, widths=widths)
    if len(links) > 1 and len(links) * n_bytes > _MOST_KEPT_BYTES and torch.is_grad_enabled():
        simulate = partial(checkpoint, simulate, use_reentrant=False)
    parts = zip(*(tensor.split(step) for tensor in (*by_region, links)), strict=True)
    return torch.cat([simulate(*part) for part in parts])


def ones_after_one_layer(angles: GraphAngles) -> Tensor:
    """Return each node's probability of a 1, ``[N, circuits]``, in closed form at any degree.

    An edge rotates a node about Z by ±φ·w, as its neighbour's bit decides. So the node's x + iy is
    multiplied by cos(φw) + i·z·sin(φw), for each neighbour's z.
    """
    (first, second), (tilt, last) = angles.alphas.unbind(1), angles.betas.unbind(1)
    z, across = -first.cos() * tilt.sin(), torch.complex(first.cos() * tilt.cos(), first.sin())
    here, there = torch.cat([angles.edges, angles.edges.flip(0)], 1)
    rotations = angles.phis * angles.weights.repeat(2)
    logs = torch.complex(rotations.cos(), z[:, there] * rotations.sin()).log()
    x = (across * (1j * second).index_add(1, here, logs).exp()).real
    return (1 - z * last.cos() + x * last.sin()).T / 2


def _links(angles: GraphAngles, nodes: np.ndarray) -> Tensor:
    """Return the weights ``[regions, n, n]`` among each region's nodes, with each edge once."""
    size, (count, width) = angles.alphas.shape[-1], nodes.shape
    edges = angles.edges.cpu().numpy()
    numbers = sp.csr_array((np.arange(1, edges.shape[1] + 1), tuple(edges)), (size, size))
    places = numbers[nodes.repeat(width, 1).ravel(), np.tile(nodes, width).ravel()]
    return torch.nn.functional.pad(angles.weights, (1, 0))[places].view(count, width, width)


def _simulated(
    alphas: Tensor, betas: Tensor, links: Tensor, phis: Tensor, widths: list[int]
) -> Tensor:
    """Angles are ``[regions, circuits, L + 1, n]``. Node i is bit i of an amplitude's index.

    Only the lowest ``widths[l]`` qubits can still be seen after layer l, and the last are read.
    """
    energies, state = _zz_sums(links)[:, None], _product_state(alphas[:, :, 0], betas[:, :, 0])
    real, imaginary = state.real, state.imag
    for layer, width in list(enumerate(widths))[1:]:
        half = (_signed_sums(alphas[:, :, layer]) + phis[:, layer - 1, None] * energies) / 2
        cos, sin = half.cos(), half.sin()
        parts = torch.cat([real * cos + imaginary * sin, imaginary * cos - real * sin], -1)
        for mixer in _kronecker_parts(betas[:, :, layer, :width]):
            # Each product rotates the lowest bits, and leaves them as the highest.
            parts = (mixer @ parts.unflatten(-1, (-1, mixer.shape[-1])).mT).flatten(-2)
        parts = parts.unflatten(-1, (2**width, -1))
        if layer < len(widths) - 1:
            real, imaginary = parts.mT.flatten(-2).chunk(2, -1)
    return parts.square().sum(-1)


def _product_state(alphas: Tensor, betas: Tensor) -> Tensor:
    """Return RY(β)·RZ(α)·|+⟩ on every qubit."""
    cos, sin, up = (betas / 2).cos(), (betas / 2).sin(), (0.5j * alphas).exp() / 2**0.5
    qubits = torch.stack([cos * up.conj() - sin * up, sin * up.conj() + cos * up], -1)
    state, *higher = qubits.unbind(-2)
    for qubit in higher:
        state = (qubit[..., None] * state[..., None, :]).flatten(-2)
    return state


def _signs(width: int, like: Tensor) -> Tensor:
    """Return Z's value ``[2**width, width]`` for each index and bit."""
    bits = torch.arange(2**width, device=like.device)[:, None] >> torch.arange(
        width, device=like.device
    )
    return (1 - 2 * (bits & 1)).to(like.dtype)


def _signed_sums(values: Tensor) -> Tensor:
    """Return Σ values[i]·Z_i for each index, from the sums of its two halves."""
    middle = values.shape[-1] // 2
    low, high = (
        half @ _signs(half.shape[-1], half).T for half in values.tensor_split([middle], -1)
    )
    return (high[..., None] + low[..., None, :]).flatten(-2)


def _zz_sums(links: Tensor) -> Tensor:
    """Return Σ links[i, j]·Z_i·Z_j for each index, likewise."""
    middle = links.shape[-1] // 2
    low, high = _signs(middle, links), _signs(links.shape[-1] - middle, links)
    within_low = (low @ links[:, :middle, :middle] * low).sum(-1)
    within_high = (high @ links[:, middle:, middle:] * high).sum(-1)
    across = high @ (links + links.mT)[:, middle:, :middle] @ low.T
    return (across + within_high[..., None] + within_low[:, None]).flatten(1)


def _kronecker_parts(betas: Tensor) -> list[Tensor]:
    """Return the RY gates as one matrix for each few qubits from the lowest."""
    cos, sin = (betas / 2).cos(), (betas / 2).sin()
    rotations = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
    parts = []
    for group in rotations.tensor_split(-(-betas.shape[-1] // _FUSED_QUBITS), -3):
        matrix, *higher = group.unbind(-3)
        for rotation in higher:
            product = rotation[..., :, None, :, None] * matrix[..., None, :, None, :]
            matrix = product.flatten(-2).flatten(-3, -2)
        parts.append(matrix)
    return parts
