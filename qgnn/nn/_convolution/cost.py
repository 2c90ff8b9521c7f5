"""The cost of one forward pass of convolutions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.messages import Message
from qgnn.circuits._program import ENCODING
from qgnn.circuits._search import phase_on, probability_after_iterations
from qgnn.costs import CostOptions, CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs
from qgnn.nn._convolution.circuit import selected_wires
from qgnn.nn._convolution.program import single_pass
from qgnn.nn._inputs import as_data
from qgnn.operators._filters import degree_of

# The layers of one circuit, each with the features that reach it.
Layers = Sequence[tuple[Any, Tensor]]


def convolution_cost(model: Any, graph: Any, options: CostOptions) -> CostReport:
    """``model._circuit_layers(x, edge_index, edge_weight)`` gives each circuit's ``Layers``."""
    notes = [
        "The job is one forward pass. With these shots, each outcome probability of an average "
        f"node has a standard error of at most {options.precision:g}.",
        "The classical operation count is for GCN layers in place of the quantum layers.",
    ]
    data = as_data(graph)
    if (x := data.x) is None:
        if model.in_channels == -1:
            raise ValueError("in_channels is not known yet. Pass a graph with features.")
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(data.num_nodes, model.in_channels, generator=generator)
        notes.append("The graph has no features, so dense random features are assumed.")
    circuits: list[Layers] = model._circuit_layers(x, data.edge_index, data.edge_weight)
    if not circuits:
        raise ValueError("No layer is quantum, so there is no circuit. Pass a quantum model.")

    stages = []
    for number, layers in enumerate(circuits, 1):
        name = f"convolution {number}" if len(circuits) > 1 else "convolution"
        stages += _circuit_cost(name, layers, data, options)
    if any(layers[0][0].per_node for layers in circuits):
        notes.append(
            Message("With `per_node`, the adjacency is applied classically and is not counted.")
        )
    operations = sum(_classical_operations(layers, data) for layers in circuits)
    return CostReport(tuple(stages), operations, tuple(notes))


def success_probability(layers: Layers, edge_index: Any, edge_weight: Tensor | None) -> float:
    """Return the probability that post-selection succeeds in all ``layers``."""
    success = math.prod(conv._layer_success(x, edge_index, edge_weight) for conv, x in layers)
    return probability_after_iterations(success, layers[-1][0].amplification)


def _circuit_cost(name: str, layers: Layers, data: Data, options: CostOptions) -> list[StageCost]:
    convs, graph = [conv for conv, _ in layers], (data.edge_index, data.edge_weight)
    program = single_pass(convs, layers[0][1], *graph, None, 0, options.work_qubits)
    rounds, n_wires = convs[-1].amplification, program.n_wires
    parts = [
        part if part.name in (ENCODING, "ANSATZ") else part._replace(name="ADJACENCY")
        for part in parts_of(program, 2 * rounds + 1)
    ]
    if rounds:
        used = sorted({wire for part in parts for gate in part.gates for wire in gate.wires})
        for wires in (selected_wires(program, convs[-1]._outcomes), used):
            parts.append(Part("REFLECT", phase_on(wires, 0, math.pi, n_wires).gates, rounds))
    shots = data.num_nodes * options.shots_per_probability
    success = success_probability(layers, *graph)
    return stage_costs(name, parts, n_wires, options.work_qubits, shots, success)


def _classical_operations(layers: Layers, data: Data) -> int:
    """Count a product with the weights, and one with the adjacency for each degree of a filter."""
    operations, n_entries = 0, data.num_edges + data.num_nodes
    for place, (conv, x) in enumerate(layers):
        degree = 1 if conv.powers is None else degree_of(conv.powers)
        n_values = data.num_nodes * conv.in_channels if place else int(x.to_dense().count_nonzero())
        narrower = min(conv.in_channels, conv.out_channels)
        operations += 2 * (n_values * conv.out_channels + degree * n_entries * narrower)
    return operations
