"""Rewrite a circuit as layers of RZZ gates, with maps of each node's Bloch vector between them.

RXX and RYY are RZZ with the axes renamed. A controlled phase φ is RZZ(-φ/2), and RZ(φ/2) on both
ends. Noise shrinks a Bloch vector, and amplitude damping also moves it towards |0⟩.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn.sim._description.gate_errors import Rate, Relaxation
from qgnn.sim._description.gate_set import TO_Z
from qgnn.sim._description.graph.circuit import GraphGates, Step
from qgnn.sim._description.graph.topology import Topology
from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.graph.arithmetic import sums_at_nodes
from qgnn.sim._engines.pauli.transfer import of_fixed_gate
from qgnn.sim._engines.readout import readout_factor


class Rotation(NamedTuple):
    """A rotation about X, Y or Z, as the axis 0, 1 or 2, by the layers' angle of this number."""

    axis: int
    angle: int


class FixedMap(NamedTuple):
    """The product with a constant matrix."""

    rows: tuple[tuple[float, ...], ...]


class Damping(NamedTuple):
    """(x, y, z) becomes (a·x, a·y, b·z + c), for the layers' three rates from ``first_rate``."""

    first_rate: int


NodeMap = list[Rotation | FixedMap | Damping]


class Measurement(NamedTuple):
    """The component ``axis`` after ``node_map``, of a node or of both ends of an edge."""

    node_map: NodeMap
    axis: int
    on_edges: bool


@dataclass
class Layers:
    """A circuit of L layers. Its tensors are ``[1 or nodes or edges, 1 or circuits]``.

    Attributes:
        maps: The map before each layer, and the map after the last.
        couplings: Each layer's RZZ angles.
    """

    topology: Topology
    n_circuits: int
    zero: Tensor
    maps: list[NodeMap]
    measurements: list[Measurement] = field(default_factory=list)
    angles: list[Tensor] = field(default_factory=list)
    rates: list[Tensor] = field(default_factory=list)
    couplings: list[Tensor] = field(default_factory=list)

    @property
    def depth(self) -> int:
        return len(self.maps) - 1

    @property
    def measures_edges(self) -> bool:
        return any(measurement.on_edges for measurement in self.measurements)

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.angles, *self.rates, *self.couplings]

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(each.requires_grad for each in self.tensors)

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Layers":
        first, second = len(self.angles), len(self.angles) + len(self.rates)
        angles, rates, couplings = map(
            list, (tensors[:first], tensors[first:second], tensors[second:])
        )
        return replace(self, angles=angles, rates=rates, couplings=couplings)

    def require_room(self, n_bytes: float) -> None:
        require_memory(
            n_bytes,
            f"Belief propagation through {self.depth} layers of {self.topology.n_edges:,} edges",
            "Each layer multiplies that by four, so use fewer layers, or fewer graphs or circuits",
        )

    def rotation(self, axis: int, angle: Tensor) -> Rotation:
        self.angles.append(angle)
        return Rotation(axis, len(self.angles) - 1)

    def error(self, kept: Rate, relaxation: Relaxation | None, count: Tensor | int = 1) -> Damping:
        """Depolarise and then relax the node, each ``count`` times over."""
        coherence, survival = (1.0, 1.0) if relaxation is None else relaxation[:2]
        for rate in ((kept * coherence) ** count, (kept * survival) ** count, 1 - survival**count):
            tensor = torch.as_tensor(rate, dtype=self.zero.dtype, device=self.zero.device)
            self.rates.append(tensor.reshape(-1, 1))
        return Damping(len(self.rates) - 3)


def layers_of(circuit: GraphGates, observables: Sequence[str], noise: Noise) -> Layers:
    """Return the layers that the observables depend on.

    Noise on an edge gate acts on two nodes jointly. As an approximation, it is applied here to
    each end separately, after the layer.
    """
    circuit = circuit.with_cz_as_phase
    reaches = circuit.reaches(observables, noise._affects(1))
    errors, depth = noise._uniform_errors(), max(reaches, default=0)
    maps: list[NodeMap] = [[] for _ in range(depth + 1)]
    layers = Layers(circuit.topology, circuit.n_circuits, circuit.zero, maps)
    after_gate: NodeMap = []
    if noise._affects(1):
        after_gate.append(layers.error(errors.kept_by_one, errors.relaxation))
    edge_steps = [list[Step]() for _ in range(depth + 1)]
    for step, reach in zip(circuit.steps, reaches, strict=True):
        if step.on_edges:
            edge_steps[depth - reach].append(step)
        else:
            maps[depth - reach] += _node_map(step, layers) + after_gate
    for number, steps in enumerate(edge_steps):
        if noise._affects(2) and steps:
            n_gates = len(steps) * circuit.zero.new_tensor(circuit.topology.degrees)
            error = layers.error(errors.kept_by_several, errors.relaxation, n_gates)
            if number < depth:
                maps[number + 1].insert(0, error)
            else:
                maps[depth].append(error)
        # The last edge gates commute with the measurement.
        if number < depth:
            layers.couplings.append(_coupling(steps, layers, maps[number]))
            shift = "XYZ".index(steps[0].axis or "") + 1
            maps[number] += _renaming(shift)
            maps[number + 1][:0] = _renaming(-shift)
    misreading = None if noise._is_ideal else layers.error(readout_factor(errors.readout), None)
    layers.measurements = [_measurement(each, after_gate, misreading) for each in observables]
    return layers


def _measurement(observable: str, after_gate: NodeMap, misreading: Damping | None) -> Measurement:
    """With noise, the gates that change the basis have errors too."""
    letter, on_edges = observable[0], len(observable) == 2
    if misreading is None:
        return Measurement([], "XYZ".index(letter), on_edges)
    to_z = [each for name in TO_Z[letter] for each in (_fixed_gate(name), *after_gate)]
    return Measurement([*to_z, misreading], 2, on_edges)


def _node_map(step: Step, layers: Layers) -> NodeMap:
    angles = iter(step.angles)
    return [
        layers.rotation("XYZ".index(each.record.paulis), next(angles))
        if each.n_angles
        else _fixed_gate(each.name)
        for each in step.gates
    ]


def _coupling(steps: list[Step], layers: Layers, before: NodeMap) -> Tensor:
    """Return the layer's RZZ angles, and add its RZ gates to ``before``."""
    parts = []
    for step in steps:
        (angle,) = step.angles
        if step.gates[0].controls:
            before.append(layers.rotation(2, sums_at_nodes(layers.topology, angle / 2)))
            angle = -angle / 2
        parts.append(angle)
    return sum(parts[1:], parts[0])


def _renaming(shift: int) -> NodeMap:
    """Return the map that moves the component ``shift`` to the front, and keeps their order."""
    if shift % 3 == 0:
        return []
    rows = (tuple(float(j == (i + shift) % 3) for j in range(3)) for i in range(3))
    return [FixedMap(tuple(rows))]


@cache
def _fixed_gate(name: str) -> FixedMap:
    """The Pauli transfer matrix without its row and column for the identity."""
    factors = {place: entry.factor for place, entry in of_fixed_gate(name).entries.items()}
    return FixedMap(tuple(tuple(factors.get((i, j), 0.0) for j in (1, 2, 3)) for i in (1, 2, 3)))
