"""The cost of one forward pass of a convolution."""

import math
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn.circuits._search import phase_on
from qgnn.costs._report import CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs
from qgnn.nn import QGCLConv
from qgnn.nn._convolution.circuit import LOADING, selected_wires
from qgnn.nn._convolution.program import single_pass
from qgnn.operators._filters import degree_of


@torch.no_grad()
def convolution_cost(model: Any, data: Data, precision: float, work: bool) -> CostReport:
    notes = [
        "The job is one forward pass. The runs give each outcome's chance at an average node a "
        f"standard error of at most {precision:g}.",
        "The classical count is that of GCN layers in place of the quantum ones.",
    ]
    size, x, graph = data.num_nodes, data.x, (data.edge_index, data.edge_weight)
    if x is None and model.in_channels == -1:
        raise ValueError("in_channels is not known yet. Pass a graph with features.")
    if x is None:
        x = torch.randn(size, model.in_channels, generator=torch.Generator().manual_seed(0))
        notes.append("The graph has no features, so dense random ones stand in.")
    circuits: list[tuple[Tensor, list[QGCLConv]]]
    if is_stack := hasattr(model, "convs"):
        circuits = [
            (model._run(layers[0], x, *graph), [model.convs[index] for index in layers])
            for layers in model._circuits
        ]
    else:
        circuits = [(x, [model])]
    if not circuits:
        raise ValueError("No layer is quantum, so there is no circuit. Pass a quantum model.")

    stages, operations = [], 0
    for index, (inputs, convs) in enumerate(circuits):
        name = "convolution" + f" {index + 1}" * (len(circuits) > 1)
        where: dict[str, Any] = {"circuit": index} if is_stack else {}
        success = model.success_probability(x, *graph, **where)
        stages += _circuit_cost(
            name, convs, inputs, data, size / (2 * precision) ** 2, success, work
        )
        for conv in convs:
            products = 1 if conv.powers is None else degree_of(conv.powers)
            entries, narrow = data.num_edges + size, min(conv.in_channels, conv.out_channels)
            values = size * conv.in_channels
            if conv is convs[0]:
                values = int(inputs.to_dense().count_nonzero())
            operations += 2 * (values * conv.out_channels + products * entries * narrow)
    if any(convs[0].per_node for _, convs in circuits):
        notes.append("With per_node, the adjacency is applied classically and is not counted.")
    return CostReport(tuple(stages), operations, tuple(notes))


def _circuit_cost(
    name: str,
    convs: list[QGCLConv],
    x: Tensor,
    data: Data,
    good_runs: float,
    success: float,
    work: bool,
) -> list[StageCost]:
    program = single_pass(convs, x, data.edge_index, data.edge_weight, None, 0, work)
    rounds, n_wires = convs[-1].amplification, program.n_wires
    parts = [
        part if part.name in (LOADING, "ANSATZ") else part._replace(name="ADJACENCY")
        for part in parts_of(program, 2 * rounds + 1)
    ]
    if rounds:
        used = sorted({wire for part in parts for gate in part.gates for wire in gate.wires})
        for wires in (selected_wires(program, convs[-1]._outcomes), used):
            parts.append(Part("REFLECT", phase_on(wires, 0, math.pi, n_wires).gates, rounds))
    return stage_costs(name, parts, n_wires, work, good_runs, success)
