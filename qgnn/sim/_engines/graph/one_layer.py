"""The expectation values of any two nodes after one layer of edge gates, at any degree.

The layer is RZZ(θ) on each edge, in its own axes. It keeps Z, and maps σ = X + iY of node i to
σ·Π exp(iθ_ik·Z_k). Before it the nodes are independent, so each other node k gives a factor

    f_k(θ) = cos θ + i·z_k·sin θ,   with θ_ik, θ_jk, θ_ik + θ_jk or θ_ik - θ_jk for the pair i, j.

Ozaeta, van Dam and McMahon give the case of QAOA. A pair visits only the neighbours of its *small*
end, which has the lower degree. Those that the *big* end has to itself come from a tree of partial
products, so a hub is not visited for each of its edges, and nothing is divided by a factor.
Tensors are ``[circuits, ...]``, where one row may stand for all circuits.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from qgnn._support.autograd import zero_tied_to
from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.torch_state import is_transformed
from qgnn.sim._description.gate_set import TO_Z
from qgnn.sim._description.gates import gate
from qgnn.sim._description.graph.circuit import GraphGates, Step
from qgnn.sim._engines.graph.arithmetic import node_matrices, product_of_rows, sums_at_nodes, take
from qgnn.sim._engines.graph.neighbours import Neighbours, neighbours_of, tree_size

# Small parts stay in the cache. Past the second size, the backward pass recomputes each part.
_VISITS_AT_ONCE, _MOST_KEPT_BYTES = 2**16, 5e8
# Bounds on the measured peaks, in real numbers for each circuit, and in bytes of indices.
_NUMBERS_PER_VISIT, _INDEX_BYTES_PER_VISIT, _NUMBERS_PER_OUTPUT = 50, 60, 60


class _Bloch(NamedTuple):
    """Bloch vectors in the layer's axes, as x + iy and z."""

    across: Tensor
    along: Tensor

    def at(self, nodes: np.ndarray) -> "_Bloch":
        return _Bloch(_take(self.across, nodes), _take(self.along, nodes))


def values_of_pairs(circuit: GraphGates, observables: Sequence[str], pairs: np.ndarray) -> Tensor:
    """Return ``[pairs, circuits, observables, 3]``: ⟨σ_i⟩, ⟨σ_j⟩ and ⟨σ_i·σ_j⟩ of each pair i, j.

    The ``observables``, such as ``"ZZ"``, must have at most one layer of edge gates before them.
    """
    topology = circuit.topology
    neighbours, keeps_gradient = neighbours_of(topology), circuit.needs_gradient
    number = circuit.zero.element_size() * circuit.n_circuits
    per_visit = _NUMBERS_PER_VISIT * number + _INDEX_BYTES_PER_VISIT
    is_swapped = topology.degrees[pairs[:, 0]] > topology.degrees[pairs[:, 1]]
    small, big = np.where(is_swapped, pairs.T[::-1], pairs.T)
    visits = neighbours.visits(small, big)

    n_outputs = (len(pairs) + topology.n_nodes) * len(observables) + topology.n_edges
    kept = float(visits.sum()) * per_visit * keeps_gradient
    recomputes = kept > min(_MOST_KEPT_BYTES, memory_limit() / 4) and not is_transformed()
    require_memory(
        n_outputs * _NUMBERS_PER_OUTPUT * number
        + (visits.max(initial=0) * per_visit if recomputes or not kept else kept),
        f"The closed form for {len(pairs):,} pairs of nodes",
        "Use fewer graphs or circuits",
    )
    # The gradient of each part is as large as the graph, so large graphs take larger parts.
    at_once = max(_VISITS_AT_ONCE, topology.n_edges * keeps_gradient)
    parts = list(_parts(visits, min(at_once, memory_limit() / 4 / per_visit)))

    layer = _Layer(circuit, observables, neighbours)
    products: Callable[..., Tensor] = layer.products
    if recomputes:
        products = partial(checkpoint, products, use_reentrant=False)
    found = torch.cat([products(small[part], big[part]) for part in parts], -1)
    values = layer.values(small, big, _take(found, np.concatenate(parts).argsort()))
    in_order = torch.from_numpy(is_swapped).to(values.device)[:, None, None, None]
    values = torch.where(in_order, values[..., [1, 0, 2]], values)
    return values.expand(-1, circuit.n_circuits, -1, -1) + zero_tied_to(*circuit.angles)


def _parts(visits: np.ndarray, most_visits: float) -> Iterator[np.ndarray]:
    """Group the pairs that take about as many visits, since each is padded to its part's most."""
    kinds = np.ceil(2 * np.log2(visits))
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        step = max(1, int(most_visits / visits[alike].max()))
        yield from np.split(alike, range(step, len(alike), step))


class _Layer:
    """The nodes' states before the layer, its angles, and the axes that are measured after it."""

    def __init__(
        self, circuit: GraphGates, observables: Sequence[str], neighbours: Neighbours
    ) -> None:
        self._neighbours, topology, zero = neighbours, circuit.topology, circuit.zero
        steps = list(zip(circuit.with_cz_as_phase.steps, circuit.reaches(observables), strict=True))
        # A node's gate within the layer commutes with it, and so counts as before it.
        layer = [step for step, reach in steps if step.on_edges and reach]
        before = _matrices((step for step, reach in steps if reach and not step.on_edges), zero)
        after = _matrices((step for step, reach in steps if not (reach or step.on_edges)), zero)
        into_axes = _into_z((layer[0].axis if layer else None) or "Z", zero)
        state = _from_zero(into_axes @ before)
        self._axes = [
            _from_zero(into_axes @ (_into_z(each[0], zero) @ after).mH) for each in observables
        ]
        # A controlled phase φ is RZZ(-φ/2), and RZ(φ/2) on both ends.
        none = zero.new_zeros(1, topology.n_edges)
        phases = sum((step.angles[0].T for step in layer if step.gates[0].controls), none) / 2
        by_edge = sum((step.angles[0].T for step in layer if not step.gates[0].controls), -phases)
        sums = sums_at_nodes(topology, phases.T).T
        self._state = _Bloch(state.across * torch.complex(sums.cos(), sums.sin()), state.along)
        # The slot after the last has the angle 0, and so the factor 1.
        self._angles = pad(_take(by_edge, neighbours.edges), (0, 1))
        self._heads = pad(_take(state.along, neighbours.heads), (0, 1))
        self._tree = _tree_of(_factors(self._angles, self._heads))

    def products(self, small: np.ndarray, big: np.ndarray) -> Tensor:
        """Return ``[circuits, 4, pairs]``, Π f over the other nodes, for each of the four angles.

        Those are the small end's, the big end's, their sum, and the big end's less the small end's.
        """
        of_small, of_big, rest = self._neighbours.around(small, big)
        first, second = _take(self._angles, of_small), _take(self._angles, of_big)
        heads, alone = _take(self._heads, of_small), product_of_rows(_take(self._tree, rest))
        angles = first, second, second + first, second - first
        of_small_end, *others = (product_of_rows(_factors(each, heads)) for each in angles)
        return torch.stack([of_small_end, *(each * alone for each in others)], 1)

    def values(self, small: np.ndarray, big: np.ndarray, products: Tensor) -> Tensor:
        """Return what :func:`values_of_pairs` does, with the small end first."""
        of_small, of_big, of_sum, of_difference = products.unbind(1)
        angle = _take(self._angles, self._neighbours.slots(small, big))
        cos, i_sin = angle.cos(), 1j * angle.sin()
        (across_i, z_i), (across_j, z_j) = self._state.at(small), self._state.at(big)
        values = []
        for axis in self._axes:
            (tilt_i, keep_i), (tilt_j, keep_j) = axis.at(small), axis.at(big)
            # What is measured is keep·Z + Re(conj(tilt)·σ).
            u_i, u_j = tilt_i.conj() * across_i, tilt_j.conj() * across_j
            alone_i, alone_j = u_i * of_small, u_j * of_big
            first = keep_i * z_i + (alone_i * (cos + i_sin * z_j)).real
            second = keep_j * z_j + (alone_j * (cos + i_sin * z_i)).real
            both = (
                keep_i * z_i * keep_j * z_j
                + keep_j * (alone_i * (cos * z_j + i_sin)).real
                + keep_i * (alone_j * (cos * z_i + i_sin)).real
                + (u_j * (u_i * of_sum + u_i.conj() * of_difference)).real / 2
            )
            values.append(torch.stack([first, second, both], -1))
        return torch.stack(values, -2).transpose(0, 1)


def _matrices(steps: Iterable[Step], zero: Tensor) -> Tensor:
    """Return the product ``[circuits, nodes, 2, 2]`` of gates on nodes. Either size may be 1."""
    product = torch.eye(2, dtype=zero.dtype.to_complex(), device=zero.device)[None, None]
    for step in steps:
        angles = iter(step.angles)
        for each in step.gates:
            product = node_matrices(each, next(angles).T if each.n_angles else None, zero) @ product
    return product


def _into_z(letter: str, zero: Tensor) -> Tensor:
    return _matrices((Step((gate(name, 0),)) for name in TO_Z[letter]), zero)


def _from_zero(matrices: Tensor) -> _Bloch:
    """Return the Bloch vector of the state that each matrix makes from |0⟩."""
    up, down = matrices[..., 0].unbind(-1)
    return _Bloch(2 * up.conj() * down, (up.conj() * up - down.conj() * down).real)


def _factors(angles: Tensor, heads: Tensor) -> Tensor:
    return torch.complex(angles.cos(), heads * angles.sin())


def _tree_of(factors: Tensor) -> Tensor:
    """Return a binary tree as a heap: entry n is the product of 2n and 2n + 1, and entry 0 is 1."""
    count = factors.shape[-1]
    ones = factors.new_ones(len(factors), tree_size(count) - count + 1)
    levels = [torch.cat([factors, ones[:, 1:]], -1)]
    while levels[0].shape[-1] > 1:
        levels.insert(0, torch.mul(*levels[0].unflatten(-1, (-1, 2)).unbind(-1)))
    return torch.cat([ones[:, :1], *levels], -1)


def _take(values: Tensor, index: np.ndarray) -> Tensor:
    """Return ``values[..., index]``, where one value may stand for all."""
    flat = torch.from_numpy(index.ravel().astype(np.int64, copy=False)).to(values.device)
    return take(values, flat).expand(*values.shape[:-1], index.size).unflatten(-1, index.shape)
