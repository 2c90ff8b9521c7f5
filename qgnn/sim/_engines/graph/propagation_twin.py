"""Belief propagation in plain torch, for other devices and for every kind of derivative.

Tensors here are ``[histories, circuits, nodes or directed edges]``. The part of a message that has
cos θ_t is the message of the round before, by unitarity, and so is not computed again.
"""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from qgnn._support.autograd import lasting, zero_tied_to
from qgnn.sim._engines.graph.arithmetic import take
from qgnn.sim._engines.graph.directed_edges import DirectedEdges, directed_edges_of
from qgnn.sim._engines.graph.layers import Damping, FixedMap, Layers, NodeMap, Rotation

# The X, Y and Z components, each ``[circuits, nodes]``, where either size may be 1.
Bloch = Sequence[Tensor]


def in_torch(layers: Layers) -> list[Tensor]:
    """Return ``[nodes or edges, circuits]`` for each measurement."""
    topology, directed = layers.topology, directed_edges_of(layers.topology, layers.zero.device)
    layers.require_room(_bytes_needed(layers, directed))
    rounds = _Rounds(directed, layers.zero)
    for number, coupling in enumerate(layers.couplings):
        padded = torch.nn.functional.pad(coupling.T.expand(-1, topology.n_edges), (0, 1))
        goes_on = layers.measures_edges or number + 1 < layers.depth
        node_map = _Map(layers.maps[number], layers, directed)
        rounds.add_layer(node_map, take(padded, directed.edges), goes_on)
    bloch, values = _Map(layers.maps[-1], layers, directed)(rounds.bloch), []
    for measuring, axis, on_edges in layers.measurements:
        if on_edges:
            entries = rounds.entries_after(_Map(layers.maps[-1] + measuring, layers, directed))
            found, count = rounds.on_edges(entries[axis]), topology.n_edges
        else:
            measured = _Map(measuring, layers, directed)(bloch)
            found, count = take(measured[axis], directed.places), topology.n_nodes
        values.append(found.expand(layers.n_circuits, count).T)
    # As in the loops, a rotation that no measured component feels still gets its gradient.
    unfelt = zero_tied_to(*layers.tensors)
    return [each + unfelt for each in values]


class _Map:
    """Applies a node map to Bloch vectors, which are in the order of ``directed.nodes``."""

    def __init__(self, node_map: NodeMap, layers: Layers, directed: DirectedEdges) -> None:
        self._operations, self._layers, self._nodes = node_map, layers, directed.nodes
        self.is_linear = not any(isinstance(each, Damping) for each in node_map)

    def __call__(self, vector: Bloch) -> Bloch:
        for operation in self._operations:
            match operation:
                case Rotation(axis, angle):
                    vector = _rotated(axis, self._by_place(self._layers.angles[angle]), vector)
                case FixedMap(rows):
                    vector = [_combined(row, vector) for row in rows]
                case Damping(first):
                    a, b, c = map(self._by_place, self._layers.rates[first : first + 3])
                    vector = a * vector[0], a * vector[1], b * vector[2] + c
        return vector

    def _by_place(self, values: Tensor) -> Tensor:
        return take(values.T, self._nodes)


def _rotated(axis: int, angle: Tensor, vector: Bloch) -> Bloch:
    cos, sin = angle.cos(), angle.sin()
    along, first, second = *vector[axis:], *vector[:axis]
    rotated = along, cos * first - sin * second, sin * first + cos * second
    return *rotated[-axis:], *rotated[:-axis]


def _combined(weights: Sequence[float], vector: Bloch) -> Tensor:
    terms = [weight * part for weight, part in zip(weights, vector, strict=True) if weight]
    return sum(terms[1:], terms[0])


class _Rounds:
    """The messages after the layers so far.

    Attributes:
        weights: f of each node.
        sent: The message along each directed edge.
        others: For each directed edge, the product of the messages that its node gets along others.
        received: For each node, the product of all its messages.
        bloch: Each node's Bloch vector ``[circuits, nodes]``.
    """

    def __init__(self, directed: DirectedEdges, zero: Tensor) -> None:
        self._directed, self._zero = directed, zero.view(1, 1)
        self._phases: list[tuple[Tensor, Tensor]] = []
        one = torch.ones_like(zero, dtype=zero.dtype.to_complex()).view(1, 1, 1)
        self.weights = self.sent = self.others = self.received = one
        self.bloch: Bloch = self._zero, self._zero, self._zero + 1

    def add_layer(self, node_map: _Map, coupling: Tensor, goes_on: bool) -> None:
        """Without ``goes_on``, only the Bloch vectors are brought up to date."""
        directed, (x, y, z) = self._directed, self.entries_after(node_map)
        with_z, coherence = _times(z, self.weights), (x - 1j * y) * 0.5
        cos, minus_i_sin = coupling.cos().to(z.dtype), -1j * coupling.sin()
        across = self._through_edges(take(with_z, directed.tails) * self.others, self._phases)
        outgoing = cos * self.sent + minus_i_sin * across
        incoming = take(outgoing, directed.reverse)
        received = directed.products(incoming)
        by_last_entry = (self.weights * received).unflatten(0, (len(z), -1)).sum(1)
        off_diagonal = (coherence * by_last_entry).sum(0)
        populations = (with_z * self.received).sum(0).real
        self.bloch = 2 * off_diagonal.real, -2 * off_diagonal.imag, populations
        if not goes_on:
            return
        trace = _times(self._traces(), self.weights)
        on_diagonal = (trace + with_z) * 0.5, (trace - with_z) * 0.5
        self.weights = _extended(*on_diagonal, _times(coherence, self.weights))
        self.sent = _extended(self.sent, self.sent, outgoing)
        self.others = _extended(self.others, self.others, directed.products_of_others(incoming))
        self.received = _extended(self.received, self.received, received)
        self._phases.append((cos, minus_i_sin))

    def entries_after(self, node_map: _Map) -> list[Tensor]:
        """Return Tr(σ·map(entry)) for σ = X, Y, Z, and each entry that a history can end in."""
        dtype = self.weights.dtype
        if not self._phases:
            return [part[None].to(dtype) for part in node_map(self.bloch)]
        # Each row holds the Bloch vector of one entry, which is complex off the diagonal. If the
        # map moves the zero vector, that makes up the entry's trace.
        rows = [[0, 0, 1, 0], [0, 0, -1, 2], [1, 1j, 0, -1 - 1j], [1, -1j, 0, -1 + 1j]]
        count, zero = 3 if node_map.is_linear else 4, self._zero
        points = torch.eye(3, count, dtype=zero.dtype, device=zero.device)[..., None, None]
        entries = self.weights.new_tensor(rows)[:, :count]
        return [torch.tensordot(entries, part.to(dtype), 1) for part in node_map(points.unbind())]

    def on_edges(self, values: Tensor) -> Tensor:
        """Return ⟨σσ⟩ of each edge, given σ's ``values`` from :meth:`entries_after`."""
        directed = self._directed
        halves = take(_times(values, self.weights), directed.tails) * self.others
        first, second = (take(halves, side) for side in directed.of_edges)
        phases = [
            (take(a, directed.of_edges[0]), take(b, directed.of_edges[0])) for a, b in self._phases
        ]
        return (self._through_edges(first, phases) * second).sum(0).real

    def _traces(self) -> Tensor:
        return self.weights.new_tensor([1, 1, 0, 0] if self._phases else [1]).view(-1, 1, 1)

    @staticmethod
    def _through_edges(values: Tensor, phases: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """Apply K, one layer's digit at a time.

        Two entries of one kind, diagonal or not, get no phase. Otherwise they get exp(∓iθ), with
        the upper sign if both are the first of their kind or both the second.
        """
        for layer, (cos, minus_i_sin) in enumerate(phases):
            zero, one, up, down = values.unflatten(0, (-1, 4, 4**layer)).unbind(1)
            sums, differences, entries = (zero + one, up + down), (zero - one, up - down), []
            for same, other in ((0, 1), (1, 0)):
                even, odd = sums[same] + cos * sums[other], minus_i_sin * differences[other]
                entries += [even + odd, even - odd]
            values = torch.stack(entries, 1).flatten(0, 2)
        return values


def _times(by_last_entry: Tensor, values: Tensor) -> Tensor:
    return (by_last_entry[:, None] * values.unflatten(0, (len(by_last_entry), -1))).flatten(0, 1)


def _extended(zero: Tensor, one: Tensor, coherence: Tensor) -> Tensor:
    """Return the values for one more layer, given those for |0⟩⟨0|, |1⟩⟨1| and |0⟩⟨1| in it."""
    transposed = coherence.index_select(0, _transposed(len(coherence), coherence.device)).conj()
    return torch.cat(torch.broadcast_tensors(zero, one, coherence, transposed))


@cache
def _transposed(n_histories: int, device: torch.device) -> Tensor:
    """Return each history with |0⟩⟨1| and |1⟩⟨0| exchanged, which are the digits 2 and 3."""
    with lasting():
        histories = torch.arange(n_histories, device=device)
        return histories ^ (histories >> 1 & (n_histories - 1) // 3)


def _bytes_needed(layers: Layers, directed: DirectedEdges) -> float:
    # These multiples are measured. Autograd also keeps a Bloch vector for each angle.
    stores = layers.needs_gradient
    histories = 4.0 ** min(layers.depth - 1 + layers.measures_edges, 400)
    each = (8 + (1 + layers.depth) * stores) * histories + len(layers.tensors) * stores
    entries = layers.n_circuits * (len(directed.tails) + len(directed.nodes))
    return 2 * layers.zero.element_size() * entries * each
