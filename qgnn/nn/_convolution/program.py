"""The circuit of consecutive ``QGCLConv`` layers, from amplitude encoding to the measurement."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._search import amplified
from qgnn.nn._convolution.circuit import (
    Layer,
    layer_program,
    node_program,
    selected_wires,
    with_encoding,
)
from qgnn.sim._tracing.trace import describe


def whole_circuit(convs: Sequence[Any], *arguments: Any) -> Program:
    """Return :func:`single_pass` with the last layer's rounds of amplification."""
    program, last = single_pass(convs, *arguments), convs[-1]
    if not last.amplification:
        return program
    return amplified(program, selected_wires(program, last._outcomes), last.amplification)


def single_pass(
    convs: Sequence[Any],
    x: Tensor | None,
    edge_index: Any,
    edge_weight: Tensor | None,
    num_nodes: int | None,
    node: int,
    work: bool,
) -> Program:
    first = convs[0]
    if x is not None:
        call = first._call(x, edge_index, edge_weight, nodes=[node])
        x, num_nodes = call.features(), x.shape[-2]
        x = call.wanted(call.graph @ x) if first.per_node else x
    if first.in_channels == -1:
        raise ValueError("in_channels is not known yet. Call the layer once, or pass x.")
    # The dense ansatz has wires that no feature reaches.
    width = qubits_for(first.in_channels + 1) if first._is_dense else first.num_qubits
    if first.per_node:
        return with_encoding(node_program(describe(first.ansatz, first.num_qubits), work), x, width)
    double = torch.zeros(0, dtype=torch.float64)
    layers = [
        Layer(
            conv._graph(edge_index, edge_weight, num_nodes, double).encoding,
            describe(conv.ansatz, conv.num_qubits),
            conv._outcomes,
        )
        for conv in convs
    ]
    return with_encoding(layer_program(layers, work), x, width)
