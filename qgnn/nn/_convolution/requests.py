"""A convolution as plain requests, which is the form that a device runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.backends import Backend, Request
from qgnn.backends._accounting import add_note
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._running import run_request, run_requests
from qgnn.circuits._program import ENCODING
from qgnn.circuits._search import amplified
from qgnn.circuits._tree import load
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.circuit import Layer, layer_program, selected_wires
from qgnn.sim._engines.outcomes import nonnegative, unit_rows

_REMEDY = Message("Use `per_node=True`, which applies the adjacency classically")


def one_for_each_node(backend: Backend, call: Convolution) -> Tensor:
    """Return the probabilities ``[..., nodes, K]``. A row of zeros is no state, and is not run."""
    add_note(
        backend, "The adjacency is applied classically, and each node is a circuit of its own."
    )
    rows, outcomes = call.wanted(call.graph @ call.features()), call.outcomes
    states = unit_rows(rows).flatten(0, -2)
    live = states.detach().abs().amax(-1) > 2.0**-outcomes.n_wires
    request = replace(call.ansatz_request("the layer"), inputs=states[live])
    probabilities = run_request(backend, request)
    weights = states.real.new_zeros(len(states), 2**outcomes.kept)
    weights[live] = nonnegative(probabilities).to(weights)
    return weights.unflatten(0, rows.shape[:-1])


def one_for_each_graph(backend: Backend, calls: Sequence[Convolution]) -> list[Tensor]:
    """Return the probabilities ``[..., N, K]`` of whole circuits, amplitude encoding included.

    The ``calls`` differ only in their filters.
    """
    call = calls[0]
    if call.graph.adjacency.weights.requires_grad and torch.is_grad_enabled():
        raise ValueError("The adjacency's gates give no gradient for edge_weight. " + _REMEDY + ".")
    features, count = call.layers[0].features(), 2**call.outcomes.kept
    copies = features.flatten(0, -3) if features.dim() > 2 else features[None]
    graphs = [(copies[:, nodes].flatten(1).any(1), nodes) for nodes in _graphs(call)]
    requests = [
        _whole_circuit(each, nodes, copies[live, nodes]) for each in calls for live, nodes in graphs
    ]
    answers, results = iter(run_requests(backend, requests)), []
    for _ in calls:
        weights = copies.real.new_zeros(*copies.shape[:-1], count)
        for (live, nodes), answer in zip(graphs, answers, strict=False):
            shape = len(answer), nodes.stop - nodes.start, count
            weights[live, nodes] = nonnegative(answer).to(weights).view(shape)
        results.append(weights.view(*features.shape[:-1], count))
    return results


def _graphs(call: Convolution) -> Iterator[slice]:
    members = call.graph_of_rows()[: call.x.shape[-2]]
    first = 0
    for size in members.unique_consecutive(return_counts=True)[1].tolist():
        yield slice(first, first + size)
        first += size


def _whole_circuit(call: Convolution, nodes: slice, features: Tensor) -> Request:
    layers = [
        Layer(layer.graph.within(nodes).encoding, layer.circuit(), layer.outcomes)
        for layer in call.layers
    ]
    program, kept = layer_program(layers), call.outcomes.kept
    read = [*program.wires("node"), *program.wires("feature")[:kept]]
    selected = selected_wires(program, call.outcomes)
    plain = Request(
        "the convolution",
        program,
        read,
        ComputationalBasis(len(read), features.shape[1] << kept),
        selected=dict.fromkeys(selected, 0),
        inputs=unit_rows(features.flatten(1)).view(features.shape),
        diff_method=call.diff_method,
        remedy=_REMEDY,
    )
    if not call.amplification:
        return plain
    # Amplification undoes and redoes the encoding, so its angles become part of the program.
    wires = range(program.wires("node").start, program.n_wires)
    whole = program.after(ENCODING, lambda: load(plain.flat_inputs()).on(wires, program.n_wires))
    program = amplified(whole, selected, call.amplification)
    return replace(plain, program=program, inputs=None, n_angle_rows=len(features))
