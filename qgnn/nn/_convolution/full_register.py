"""Simulate a block encoding gate by gate, on the ancilla, node and feature wires."""

from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.densities import evolve
from qgnn.sim._engines.readout import misreadings, with_readout_error
from qgnn.sim._engines.states import run

_FAST_PATH = "Use full_register=False, which gives the same post-selected state"


def apply_gates(graph: GraphOperator, x: Tensor, engine: str) -> Tensor:
    """Return ``graph @ x``, computed from the gates."""
    states = _states(graph, x, density=False)
    final = run(_widened(graph, x), states, engine, "adjoint")
    kept = final.view(*x.shape[:-2], -1, x.shape[-1])[..., : x.shape[-2], :]
    return graph.encoding.alpha * kept


def noisy_node_states(graph: GraphOperator, x: Tensor, noise: Noise, engine: str) -> Tensor:
    """Return the feature register's density matrix ``[N, D, D]`` for each measured node.

    Their traces are the probabilities of measuring that node, with the ancillas measured as zero.
    """
    state, size = _states(graph, x, density=True), x.shape[-1]
    circuit, n_features = _widened(graph, x), qubits_for(size)
    # The feature wires are the device's first qubits, as they are for the ansatz that follows.
    n_measured = circuit.n_wires - n_features
    qubits = [*range(n_features, circuit.n_wires), *range(n_features)]
    errors = noise._errors(circuit.n_wires).on(qubits)
    final = evolve(state[:, :, None] * state.conj()[:, None], circuit, errors, engine)
    blocks = final.reshape(-1, size, state.shape[-1] // size, size).diagonal(0, 0, 2)
    as_measured = with_readout_error(blocks, misreadings(errors, range(n_measured)))
    return as_measured[..., : len(x)].permute(2, 0, 1)


def _widened(graph: GraphOperator, x: Tensor) -> Circuit:
    circuit, encoding = graph.gates(), graph.encoding
    encoding_wires = encoding._node_wires.stop
    n_wires = encoding_wires + qubits_for(x.shape[-1])
    if encoding.num_selectors:
        selectors = range(n_wires - encoding.num_selectors, n_wires)
        return circuit.on([*range(encoding_wires), *selectors], n_wires)
    return Circuit(n_wires, circuit.gates, circuit.angles)


def _states(graph: GraphOperator, x: Tensor, density: bool) -> Tensor:
    if graph.adjacency.weights.requires_grad:
        raise ValueError(f"full_register=True gives no gradient for edge_weight. {_FAST_PATH}.")
    if graph.is_trained:
        raise ValueError(
            Message(
                "With full_register=True, the filter gets a gradient only from "
                "`diff_method='parameter-shift'`. {}.",
                _FAST_PATH,
            )
        )
    n_wires = graph.encoding._node_wires.stop + qubits_for(x.shape[-1])
    flat = x.reshape(-1, x.shape[-2] * x.shape[-1])
    what, n_entries = f"The full register of {n_wires} qubits", 2.0**n_wires
    if density:
        what, n_entries = f"{what} with noise", 4.0**n_wires
    require_memory(8 * len(flat) * x.element_size() * n_entries, what, _FAST_PATH)
    return pad_to(flat, 2**n_wires)
