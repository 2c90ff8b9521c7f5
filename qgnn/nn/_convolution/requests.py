"""A convolution as plain requests: what a device runs."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._request import Request, program_of
from qgnn.circuits._search import amplified
from qgnn.circuits._tree import load
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.circuit import LOADING, Layer, layer_program, selected_wires
from qgnn.sim._outcomes import unit_rows

_REMEDY = "Use per_node=True, which applies the adjacency classically"


def one_for_each_node(backend: Backend, request: Convolution) -> Tensor:
    """Return the shares ``[..., nodes, K]``. A row of zeros is no state, and is not run."""
    backend._note("The adjacency is applied classically, and each node is a circuit of its own.")
    rows, outcomes = request.wanted(request.graph @ request.features()), request.outcomes
    states = unit_rows(rows).flatten(0, -2)
    live = states.detach().abs().amax(-1) > 2.0**-outcomes.n_wires
    unread = range(outcomes.kept, outcomes.n_wires if outcomes.postselect else 0)
    shares = backend._run(
        Request(
            "the layer",
            program_of(request.circuit()),
            range(outcomes.kept),
            Standard(outcomes.kept),
            selected=dict.fromkeys(unread, 0),
            inputs=states[live],
            diff_method=request.diff_method,
            remedy="Use fewer channels",
        )
    )
    weights = states.real.new_zeros(len(states), 2**outcomes.kept)
    weights[live] = shares.clamp(min=0).to(weights)
    return weights.unflatten(0, rows.shape[:-1])


def one_for_each_graph(backend: Backend, request: Convolution) -> Tensor:
    """Return the shares ``[..., N, K]`` of whole circuits, from the features to the measurement."""
    if request.graph.adjacency.weights.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"The adjacency's gates give no gradient for edge_weight. {_REMEDY}.")
    features, count = request.layers[0].features(), 2**request.outcomes.kept
    copies = features.flatten(0, -3) if features.dim() > 2 else features[None]
    weights = copies.real.new_zeros(*copies.shape[:-1], count)
    for nodes in _graphs(request):
        live = copies[:, nodes].flatten(1).any(1)
        shares = backend._run(_whole_circuit(request, nodes, copies[live, nodes]))
        shares = shares.clamp(min=0).to(weights).view(len(shares), nodes.stop - nodes.start, count)
        weights[live, nodes] = shares
    return weights.view(*features.shape[:-1], count)


def _graphs(request: Convolution) -> Iterator[slice]:
    members = request.graph_of_rows()[: request.x.shape[-2]]
    first = 0
    for size in members.unique_consecutive(return_counts=True)[1].tolist():
        yield slice(first, first + size)
        first += size


def _whole_circuit(request: Convolution, nodes: slice, features: Tensor) -> Request:
    layers = [
        Layer(own.graph.within(nodes).encoding, own.circuit(), own.outcomes)
        for own in request.layers
    ]
    program, kept = layer_program(layers), request.outcomes.kept
    read = [*program.wires("node"), *program.wires("feature")[:kept]]
    selected = selected_wires(program, request.outcomes)
    plain = Request(
        "the convolution",
        program,
        read,
        Standard(len(read), features.shape[1] << kept),
        selected=dict.fromkeys(selected, 0),
        inputs=unit_rows(features.flatten(1)).view(features.shape),
        remedy=_REMEDY,
    )
    if not request.amplification:
        return plain
    # Amplification undoes and redoes the loading, so its angles become part of the program.
    wires = range(program.wires("node").start, program.n_wires)
    whole = program.after(LOADING, lambda: load(plain.flat_inputs()).on(wires, program.n_wires))
    program = amplified(whole, selected, request.amplification)
    return replace(plain, program=program, inputs=None, n_angle_rows=len(features))
