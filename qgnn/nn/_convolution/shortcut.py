"""The simulator's quick way to a convolution.

With its ancillas at zero a block encoding leaves Â·X/α, which is a sparse product. So only the
ansatz U takes gates, and the state is Â·X·Uᵀ. A run finds node j and outcome c with the chance

    reach(j)·weight(c | j),   reach(j) = ‖row j of Â·X‖² / (α²·‖X‖²).
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from qgnn.backends import _coverage as coverage
from qgnn.backends._simulator import Simulator, takes_shifts
from qgnn.circuits._amplitudes import pad_to, preparation_gates, qubits_for
from qgnn.circuits._search import after_rounds
from qgnn.nn._convolution import full_register
from qgnn.nn._convolution.ansatz_run import AnsatzRun, product
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.sampling import MeasuredAnsatz, Sampler
from qgnn.sim._circuit import Circuit
from qgnn.sim._gates import Gate
from qgnn.sim._noise import Noise
from qgnn.sim._outcomes import squared, unit_rows
from qgnn.sim._trace import NotACircuitError


def amplitudes(request: Convolution, engine: str, rows: range) -> Tensor:
    """Return the columns ``rows`` of Â·X·Uᵀ, with the adjacency on the narrower side."""
    try:
        ansatz = _ansatz_run(request, engine, request.circuit())
    except NotACircuitError:
        if request.diff_method == "adjoint":
            raise
        ansatz = _ansatz_run(request, engine, None)
    x, reference = request.x, request.reference
    width = min(x.shape[-1] + bool(reference), 2**ansatz.n_wires)
    matrix = None if request.full_register else ansatz.matrix(rows, width, x)
    if matrix is None:
        states = _aggregated(request, engine)
        return ansatz.by_gates(states.flatten(0, -2), rows).unflatten(0, states.shape[:-1])
    if len(rows) >= width or request.graph.is_bank:
        return product(_aggregated(request, engine), matrix)
    narrow = product(x, matrix[: x.shape[-1]])
    return request.graph @ (narrow + reference * matrix[-1] if reference else narrow)


def shifted_amplitudes(request: Convolution, engine: str) -> Tensor:
    """Return the kept columns, with the shift rule as their gradient."""
    states = _aggregated(request, engine).flatten(0, -2)
    ansatz = _measured_ansatz(request, engine, Noise(), shift=True)
    return ansatz.amplitudes(states).unflatten(0, request.x.shape[:-1])


def outcome_weights(simulator: Simulator, request: Convolution) -> Tensor:
    """Return ``[..., N, K]``, in proportion to each node's outcome chances or their counts."""
    noise, graph_of = simulator._noise, request.graph_of_rows()
    if request.amplification and simulator._is_noisy:
        raise ValueError(
            "The simulator cannot follow noise through amplification. Set amplification=0, or use "
            "a QiskitBackend on a small graph."
        )
    _report_ideal_parts(simulator, request)
    if request.full_register and simulator.noise:
        if graph_of.any():
            raise ValueError("Noise on the full register takes one graph; pass them one by one.")
        inputs = pad_to(request.features(), 2**request.outcomes.n_wires).flatten(0, -2)
        states = full_register.noisy_node_states(
            request.graph, unit_rows(inputs.flatten()).view(inputs.shape), noise
        )
        lengths = None
    else:
        rows = _aggregated(request, simulator.engine).flatten(0, -2)
        states, lengths = unit_rows(rows), rows
    sampler = None
    if simulator.shots is None:
        simulator._spend(1, None)
    elif len(states):
        reach = _reach(request, lengths, graph_of)
        if request.amplification:
            reach = _amplified(request, reach, graph_of)
        sampler = Sampler(simulator, reach, graph_of)
        if request.x.requires_grad and torch.is_grad_enabled():
            simulator._note("Gradients by the convolution's input are exact, and take no runs.")
    shift = takes_shifts(request.diff_method, simulator.shots)
    if sampler and not shift and torch.is_grad_enabled():
        simulator._note("Gradients by the convolution's angles are exact, and take no runs.")
    ansatz = _measured_ansatz(request, simulator.engine, noise, shift)
    return ansatz.weights(states, sampler).unflatten(0, request.x.shape[:-1])


def outcome_units(simulator: Simulator, request: Convolution) -> Tensor:
    """Return what :func:`outcome_weights` has divided α² times each node's chances by."""
    if request.full_register and simulator.noise:
        return (request.graph.alphas(None) ** 2).expand(*request.x.shape[:-1], 1)
    return squared(request.graph @ request.features()).sum(-1, keepdim=True)


def _ansatz_run(request: Convolution, engine: str, circuit: Circuit | None) -> AnsatzRun:
    return AnsatzRun(request.ansatz, circuit, request.outcomes.n_wires, engine, request.diff_method)


def _measured_ansatz(
    request: Convolution, engine: str, noise: Noise, shift: bool
) -> MeasuredAnsatz:
    circuit = request.circuit()
    run = _ansatz_run(request, engine, circuit)
    return MeasuredAnsatz(run, circuit, request.outcomes, noise, shift)


def _aggregated(request: Convolution, engine: str) -> Tensor:
    if not request.full_register:
        return request.graph @ request.features()
    features = pad_to(request.features(), 2**request.outcomes.n_wires)
    return full_register.apply_gates(request.graph, features, engine)


def _reach(request: Convolution, aggregated: Tensor | None, graph_of: Tensor) -> Tensor:
    """Return the chance that a run passes every block encoding and finds each node.

    Without ``aggregated`` rows, only the chance of getting as far as this layer.
    """

    def mass(rows: Tensor) -> Tensor:
        return rows.detach().flatten(0, -2).abs().double().square().sum(-1)

    def of_graph(rows: Tensor) -> Tensor:
        each = mass(rows)
        return each.new_zeros(int(graph_of[-1]) + 1).index_add(0, graph_of, each)[graph_of]

    layers = request.layers
    reach = of_graph(request.features()) if aggregated is None else mass(aggregated)
    loaded = of_graph(layers[0].features())
    reach = reach / torch.where(loaded > 0, loaded, 1)
    for layer in layers[:-1] if aggregated is None else layers:
        alphas = layer.graph.alphas(request.batch).to(reach.device)
        reach = reach / alphas[graph_of % len(alphas)] ** 2
    return reach


@torch.no_grad()
def _amplified(request: Convolution, reach: Tensor, graph_of: Tensor) -> Tensor:
    """Amplification multiplies all of a graph's kept chances by one factor."""
    rows = (request.graph @ request.features()).flatten(0, -2)
    kept = _ansatz_run(request, "fused", request.circuit()).amplitudes(
        unit_rows(rows), request.outcomes.rows
    )
    passing = reach.new_zeros(int(graph_of[-1]) + 1).index_add(
        0, graph_of, reach * squared(kept).sum(-1)
    )
    gains = [after_rounds(own, request.amplification) / (own or 1) for own in passing.tolist()]
    return reach * reach.new_tensor(gains)[graph_of]


def _report_ideal_parts(simulator: Simulator, request: Convolution) -> None:
    """Of a mini-batch, the first graph that is seen stands for them all."""
    if not (simulator.noise and request.x.shape[-2]):
        return
    members = request.graph_of_rows()[: request.x.shape[-2]]
    nodes, layers = slice(0, int((members == members[0]).sum())), request.layers
    n_node, n_feature = qubits_for(nodes.stop), layers[0].outcomes.n_wires
    ideal = layers[:-1] if request.full_register else layers

    def gates() -> Iterator[Gate]:
        yield from preparation_gates(range(n_node + n_feature))
        for layer in ideal:
            if layer.graph.within(nodes)._has_entries:
                yield from layer.graph.within(nodes).encoding._program().gates()
        for layer in layers[:-1]:
            yield from layer.circuit().gates

    def unread(noise: Noise) -> str | None:
        graphs = (layer.graph.within(nodes) for layer in ideal)
        ancillas = sum(own.encoding.num_ancillas for own in graphs if own._has_entries)
        count = (
            ancillas + n_node * (not request.full_register) + n_feature - request.outcomes.n_wires
        )
        return coverage.missed_readout("the convolution, all but its features", count, noise)

    parts = ["loading the features", *["the adjacency"] * (not request.full_register)]
    part = " and ".join(parts + ["the layers before the last"] * (len(layers) > 1))
    key = part, n_feature, request.x.shape[-2] if request.batch is None else None
    if simulator._noise._affects_gates:
        simulator._report(key, partial(coverage.missed_gates, part, gates()))
        if request.full_register:
            own = request.graph.encoding._program().gates()
            simulator._report(
                (key, "wide"), partial(coverage.missed_inner_gates, "the adjacency", own)
            )
    if simulator._noise.readout:
        simulator._report((key, "readout"), unread)
