"""Circuits, graphs and independent references that several test files use."""

from functools import cache
from unittest.mock import patch

import networkx as nx
import numpy as np
import torch
import torchquantum as tq
from antlr4 import ParserATNSimulator, PredictionMode
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit_aer import AerSimulator

from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate

seeds = st.integers(0, 10_000)

# TorchQuantum's name: Qiskit's name, wires, angles.
REAL_GATES = {
    "ry": ("ry", 1, 1),
    "cry": ("cry", 2, 1),
    "hadamard": ("h", 1, 0),
    "paulix": ("x", 1, 0),
    "cnot": ("cx", 2, 0),
    "cz": ("cz", 2, 0),
    "swap": ("swap", 2, 0),
    "ccz": ("ccz", 3, 0),
}
GATES = REAL_GATES | {
    **{name: (name, 1, 1) for name in ("rx", "rz")},
    **{name: (name, 2, 1) for name in ("crx", "crz", "rxx", "ryy", "rzz", "rzx")},
    **{name: (name, 1, 0) for name in ("s", "t", "sx")},
    "phaseshift": ("p", 1, 1),
    "u3": ("u", 1, 3),
    "cy": ("cy", 2, 0),
    "cswap": ("cswap", 3, 0),
}


class RandomModule(tq.QuantumModule):
    """A user's module of random TorchQuantum gates, which can also write itself in Qiskit."""

    def __init__(self, n_wires, n_gates, seed, real=False):
        super().__init__()
        rng = np.random.default_rng(seed)
        names = [name for name in (REAL_GATES if real else GATES) if GATES[name][1] <= n_wires]
        self.n_wires = n_wires
        self.steps = [
            (str(name), rng.permutation(n_wires)[: GATES[name][1]].tolist(), rng.random() < 0.2)
            for name in ["ry", *rng.choice(names, n_gates - 1)]
        ]
        self.angles = torch.nn.Parameter(torch.tensor(rng.uniform(-3, 3, (n_gates, 3))).float())

    def forward(self, qdev):
        for (name, wires, inverse), angles in zip(self.steps, self.angles, strict=True):
            params = angles[None, : GATES[name][2]] if GATES[name][2] else None
            getattr(qdev, name)(wires=wires, params=params, inverse=inverse)

    def qiskit(self):
        circuit = QuantumCircuit(self.n_wires)
        for (name, wires, inverse), angles in zip(self.steps, self.angles.tolist(), strict=True):
            one = QuantumCircuit(self.n_wires)
            getattr(one, GATES[name][0])(*angles[: GATES[name][2]], *wires)
            circuit.compose(one.inverse() if inverse else one, inplace=True)
        return circuit.reverse_bits()


class Functional(tq.QuantumModule):
    """A module whose forward is ``body(qdev, angles)``."""

    def __init__(self, body, n_angles=4):
        super().__init__()
        self.body, self.angles = body, torch.nn.Parameter(torch.rand(n_angles) * 3)

    def forward(self, qdev):
        self.body(qdev, self.angles)


def on_torchquantum(module, states):
    """Run a module with nothing of qgnn's in between."""
    qdev = tq.QuantumDevice(states.shape[-1].bit_length() - 1, bsz=len(states))
    qdev.set_states(states.to(torch.complex64))
    module(qdev)
    return qdev.get_states_1d()


def random_pattern_circuit(seed, n_wires=5, n_gates=8):
    """Multiplexers, truth tables and sign gates, as the encodings use them."""
    rng = np.random.default_rng(seed)
    gates = []
    for _ in range(n_gates):
        target, *controls = rng.permutation(n_wires)[: rng.integers(2, n_wires + 1)].tolist()
        name, size = str(rng.choice(["x", "z", "sign", "ry", "rz"])), 2 ** len(controls)
        patterns = rng.permutation(size)[: rng.integers(1, size + 1)]
        if name in ("ry", "rz") and rng.random() < 0.5:
            patterns = range(size)
        gates.append(Gate(name, () if name == "sign" else (target,), tuple(controls), patterns))
    angles = rng.uniform(-3, 3, sum(gate.n_angles for gate in gates))
    return Circuit(n_wires, tuple(gates), torch.tensor(angles))


def ring_in_qiskit(angles):
    """Fig. 5 of Chen et al., written out."""
    n_wires = angles.shape[1] // 2
    circuit = QuantumCircuit(n_wires)
    for block in angles.tolist():
        for wire in range(n_wires):
            circuit.ry(block[wire], wire)
        for wire in range(n_wires):
            circuit.cry(block[n_wires + wire], wire, (wire + 1) % n_wires)
    return circuit.reverse_bits()


def weighted_graph(num_nodes, seed, density=0.4):
    graph = nx.gnp_random_graph(num_nodes, density, seed=seed)
    rng = np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.2, 2) for edge in graph.edges}, "weight")
    return graph


def edges_of(graph, dtype=torch.float64):
    matrix = torch.tensor(nx.to_numpy_array(graph), dtype=dtype)
    return matrix.nonzero().T, matrix[matrix != 0]


def paper_example():
    """Eq. 8 of Chen et al."""
    edges = [(0, 1), (0, 2), (0, 5), (1, 3), (1, 4), (2, 4), (2, 6), (3, 5), (3, 7), (4, 5)]
    return nx.to_numpy_array(nx.Graph(edges), nodelist=range(8)) + np.eye(8)


def load_qasm(text):
    """Qiskit's importer, in the mode of its parser that accepts no more and is 20 times quicker."""
    build = ParserATNSimulator.__init__

    def without_context(parser, *arguments):
        build(parser, *arguments)
        parser.predictionMode = PredictionMode.SLL

    with patch.object(ParserATNSimulator, "__init__", without_context):
        return qasm3.loads(text)


@cache
def _aer():
    """Aer builds its target anew each time that it is asked for it."""
    simulator = AerSimulator(method="statevector", fusion_enable=False)
    return simulator, simulator.target


def aer_state(circuit):
    simulator, target = _aer()
    circuit = circuit.copy()
    circuit.save_statevector()
    # Higher levels would move swaps into a layout, which permutes the saved state.
    runnable = transpile(circuit, target=target, optimization_level=0, qubits_initially_zero=False)
    return np.asarray(simulator.run(runnable).result().get_statevector())


def qiskit_block(circuit):
    """Return the block with the ancillas at zero, by entangling the node register with a copy."""
    ancilla, node = (next(r for r in circuit.qregs if r.name == n) for n in ("ancilla", "node"))
    n = len(node)
    probe = QuantumCircuit(circuit.num_qubits + n)
    probe.h(range(n))
    probe.cx(range(n), range(n, 2 * n))
    place = {qubit: n + index for index, qubit in enumerate([*node, *ancilla])}
    probe.compose(circuit, [place[qubit] for qubit in circuit.qubits], inplace=True)
    return aer_state(probe)[: 4**n].reshape(2**n, 2**n) * 2 ** (n / 2)


def assert_counts_match(resources, exported, decomposed):
    assert resources.qubits == exported.num_qubits
    assert resources.gates == exported.size()
    assert resources.depth == exported.depth()
    assert all(len(step.qubits) <= 2 for step in decomposed.data)
    assert resources.two_qubit_gates == decomposed.num_nonlocal_gates()


def gradients(output, inputs, seed=1):
    """Return the gradients of one fixed random projection of ``output``."""
    parts = torch.view_as_real(output.resolve_conj()) if output.is_complex() else output
    weights = torch.randn(parts.shape, generator=torch.Generator().manual_seed(seed))
    return torch.autograd.grad((parts * weights).sum(), list(inputs))


def overlap(first, second):
    """‖VᵀQ‖²/d for orthonormal bases of the two spans."""
    v, q = (np.linalg.qr(torch.as_tensor(span).numpy(force=True))[0] for span in (first, second))
    return np.linalg.norm(v.conj().T @ q) ** 2 / v.shape[1]


def assert_same_loss_and_gradient(slow, fused, *arguments):
    slow.load_state_dict(fused.state_dict())
    torch.testing.assert_close(slow.loss(*arguments), fused.loss(*arguments), atol=1e-5, rtol=0)
    found, expected = (gradients(m.loss(*arguments), m.parameters()) for m in (slow, fused))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
