"""One circuit on a graph as a ``Program``, which is what gets exported, counted and drawn."""

from collections.abc import Iterator

import numpy as np

from qgnn.backends._graph.request import NO_LIGHT_CONES, GraphRequest
from qgnn.circuits._program import Program, Stage
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.graph.regions import Regions, light_cones
from qgnn.sim._tracing.modules import CircuitModule


class FixedProgram(CircuitModule):
    """A program's gates for any TorchQuantum device, with their angles in the autograd graph."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self._program, self.n_wires = program, program.n_wires

    def circuit(self) -> Circuit:
        return concatenate(part for _, part in self._program.stages())


def graph_program(request: GraphRequest, circuit: int = 0, node: int | None = None) -> Program:
    """Return the gates on all nodes, or on the light cone of ``node``, which is then qubit 0."""
    gates, topology = request.circuit, request.circuit.topology
    if node is not None and not gates.has_light_cones:
        raise ValueError(f"{NO_LIGHT_CONES} Leave out node.")
    count, size = gates.n_circuits, topology.n_nodes
    if not size:
        raise ValueError("The graph has no nodes, so there is no circuit. Pass a graph with nodes.")
    if circuit not in range(-count, count) or (node is not None and node not in range(size)):
        raise ValueError(
            f"circuit={circuit!r} or node={node!r} is out of range. The call has {count} "
            f"circuit(s) and {size} node(s), and both are counted from 0."
        )
    if node is None:
        nodes = np.arange(size)[None]
        region = Regions(topology, nodes[:, 0], nodes, np.full_like(nodes, -1), 0)
    else:
        (region,) = light_cones(topology, 1, np.array([int(node)]), request.depth)
    (layout,) = request.layouts(region)
    rows = layout.rows(gates, request.reaches)

    def stages() -> Iterator[Stage]:
        layer = first_gate = first_angle = 0
        for step, reach in zip(gates.steps, request.reaches, strict=True):
            n_spots, layer = len(layout.spots(step.on_edges, reach)), layer + step.on_edges
            last_gate = first_gate + n_spots * len(step.gates)
            last_angle = first_angle + n_spots * len(step.angles)
            label = f"NODES {layer}" if step.angles else step.gates[0].name.upper()
            angles = rows.by_row[int(circuit), first_angle:last_angle]
            part = Circuit(region.width, rows.wiring.gates[first_gate:last_gate], angles)
            yield f"EDGES {layer}" if step.on_edges else label, part
            first_gate, first_angle = last_gate, last_angle

    return Program({"node": region.width}, stages)
