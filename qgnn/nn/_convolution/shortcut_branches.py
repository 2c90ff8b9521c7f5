"""The simulator's shortcut for a convolution with shots or noise.

The node register can be measured before the ansatz. Finding node j leaves row j of Â·X on the
feature register, and so each node is a branch, which a shot reaches with the probability

    reach(j) = ‖row j of Â·X‖² / (α²·‖X‖²).

The backend applies the ansatz to those branches, with its noise, shots and shifted angles.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from qgnn._support.devices import in_finest_dtype
from qgnn.backends import Backend, Request
from qgnn.backends import _coverage as coverage
from qgnn.backends._branches import Branches
from qgnn.backends._plan import shortcut_conditions
from qgnn.backends._running import run_request
from qgnn.backends._shortcuts import Shortcut
from qgnn.backends._simulation import Simulation
from qgnn.circuits._amplitudes import pad_to, preparation_gates, qubits_for
from qgnn.circuits._search import probability_after_iterations
from qgnn.nn._convolution import full_register
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.shortcut import after_ansatz, aggregated, ansatz_run
from qgnn.sim._description.gate_errors import is_zero
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.outcomes import nonnegative, squared, unit_rows
from qgnn.sim._engines.readout import with_readout_error


def outcome_weights(backend: Backend, call: Convolution) -> Tensor:
    """Return ``[..., N, K]``, in proportion to each node's outcome probabilities or counts."""
    simulation, graph_of = shortcut_conditions(backend), call.graph_of_rows()
    if call.amplification and not simulation.noise._is_ideal:
        raise ValueError(
            "The simulator cannot combine noise with amplification. Set amplification=0, or use "
            "a QiskitBackend on a small graph."
        )
    _report_ideal_parts(simulation, call)
    if is_mixed := _has_noisy_adjacency(simulation, call):
        if graph_of.any():
            raise ValueError(
                "With full_register=True, noise can be simulated for only one graph at a time. "
                "Pass the graphs one by one."
            )
        features = pad_to(call.features(), 2**call.outcomes.n_wires).flatten(0, -2)
        encoded = unit_rows(features.flatten()).view(features.shape)
        noise, engine, rows = simulation.noise, simulation.setting, None
        states = full_register.noisy_node_states(call.graph, encoded, noise, engine)
    else:
        rows = aggregated(call, simulation.setting).flatten(0, -2)
        states = unit_rows(rows)
    if simulation.has_shots and call.x.requires_grad and torch.is_grad_enabled():
        simulation.note("Gradients for the convolution's input are exact, and take no shots.")
    request = replace(
        call.ansatz_request("the convolution"),
        inputs=states,
        branches=Branches(graph_of, cache(partial(_reach, call, rows, graph_of)), is_mixed),
        shortcut=Shortcut(
            partial(_outcome_probabilities, call),
            gives_probabilities=True,
            follows_engine=True,
            follows_request=True,
        ),
    )
    return nonnegative(run_request(backend, request)).unflatten(0, call.x.shape[:-1])


def outcome_units(backend: Backend, call: Convolution) -> Tensor:
    """Return the factor that makes :func:`outcome_weights` α² times the joint probabilities."""
    if _has_noisy_adjacency(shortcut_conditions(backend), call):
        return (call.graph.alphas(None) ** 2).expand(*call.x.shape[:-1], 1)
    return squared(call.graph @ call.features()).sum(-1, keepdim=True)


def _has_noisy_adjacency(simulation: Simulation, call: Convolution) -> bool:
    return call.full_register and not simulation.noise._is_ideal


def _outcome_probabilities(call: Convolution, request: Request, simulation: Simulation) -> Tensor:
    """Only the amplitudes that can be reported as a listed outcome are worked out."""
    outcomes, error = call.outcomes, simulation.noise.readout
    if is_zero(error):
        kept = after_ansatz(call, simulation.setting, request, outcomes.rows)
        return outcomes.pool(squared(kept))
    every = squared(after_ansatz(call, simulation.setting, request, range(2**outcomes.n_wires)))
    return outcomes.pool(with_readout_error(every, error)[:, :: outcomes.rows.step])


@torch.no_grad()
def _reach(call: Convolution, rows: Tensor | None, graph_of: Tensor) -> Tensor:
    """Return the probability that all post-selection succeeds and each node is measured.

    Without the ``rows`` of Â·X, it is the probability of getting as far as this layer.
    """

    def squared_norms(values: Tensor) -> Tensor:
        return in_finest_dtype(values.flatten(0, -2).abs()).square().sum(-1)

    def graph_norms(values: Tensor) -> Tensor:
        return _graph_sums(squared_norms(values), graph_of)[graph_of]

    layers = call.layers
    reach = graph_norms(call.features()) if rows is None else squared_norms(rows)
    encoded = graph_norms(layers[0].features())
    reach = reach / torch.where(encoded > 0, encoded, 1)
    for layer in layers[:-1] if rows is None else layers:
        alphas = layer.graph.alphas(call.batch).to(reach)
        reach = reach / alphas[graph_of % len(alphas)] ** 2
    return _amplified(call, reach, graph_of) if call.amplification else reach


def _amplified(call: Convolution, reach: Tensor, graph_of: Tensor) -> Tensor:
    """Amplification multiplies all of a graph's post-selected probabilities by one factor."""
    states = unit_rows((call.graph @ call.features()).flatten(0, -2))
    kept = ansatz_run(call, "fused", call.circuit()).amplitudes(states, call.outcomes.rows)
    successes = _graph_sums(reach * squared(kept).sum(-1), graph_of).tolist()
    gains = [
        probability_after_iterations(success, call.amplification) / (success or 1)
        for success in successes
    ]
    return reach * reach.new_tensor(gains)[graph_of]


def _graph_sums(values: Tensor, graph_of: Tensor) -> Tensor:
    return values.new_zeros(int(graph_of[-1]) + 1).index_add(0, graph_of, values)


def _report_ideal_parts(simulation: Simulation, call: Convolution) -> None:
    """Report the gates and measurements that get no noise, from a batch's first graph."""
    if simulation.noise._is_ideal or not call.x.shape[-2]:
        return
    members = call.graph_of_rows()[: call.x.shape[-2]]
    nodes, layers = slice(0, int((members == members[0]).sum())), call.layers
    n_node, n_feature = qubits_for(nodes.stop), layers[0].outcomes.n_wires
    ideal = layers[:-1] if call.full_register else layers

    def gates() -> Iterator[Gate]:
        yield from preparation_gates(range(n_node + n_feature))
        for layer in ideal:
            if layer.graph.within(nodes)._has_entries:
                yield from layer.graph.within(nodes).encoding._program().gates()
        for layer in layers[:-1]:
            yield from layer.circuit().gates

    def ideal_readout(noise: Noise) -> str | None:
        graphs = (layer.graph.within(nodes) for layer in ideal)
        ancillas = sum(graph.encoding.num_ancillas for graph in graphs if graph._has_entries)
        count = ancillas + n_feature - call.outcomes.n_wires
        if not call.full_register:
            count += n_node
        part = "the convolution outside its feature register"
        return coverage.missed_readout(part, count, noise)

    parts = ["the amplitude encoding"]
    if not call.full_register:
        parts.append("the adjacency")
    if len(layers) > 1:
        parts.append("the layers before the last")
    part = " and ".join(parts)
    key = part, n_feature, call.x.shape[-2] if call.batch is None else None
    if simulation.noise._affects_gates:
        simulation.report_missed(key, partial(coverage.missed_gates, part, gates()))
        if call.full_register:
            adjacency = call.graph.encoding._program().gates()
            missed = partial(coverage.missed_inner_gates, "the adjacency", adjacency)
            simulation.report_missed((key, "wide"), missed)
    if not is_zero(simulation.noise.readout):
        simulation.report_missed((key, "readout"), ideal_readout)
