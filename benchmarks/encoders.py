"""Two-qubit gates times alpha, for other libraries' encodings of the same matrices.

It needs `pip install -e '.[encoders]'`. Where a library counts Toffolis, each stands for only three
CNOTs, and its undoing for none, so its figure is a lower bound.
"""

from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
import pennylane.estimator as qre
import scipy.sparse as sp
from block_encodings import undirected
from fable import fable
from measure import table
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import StatePreparation, UnitaryGate
from qualtran.bloqs.block_encoding.sparse_matrix import (
    ExplicitEntryOracle,
    SparseMatrix,
    TopLeftRowColumnOracle,
)
from qualtran.resource_counting import QECGatesCost, get_cost_value

from qgnn.data import planted_communities
from qgnn.operators import block_encode, normalized_adjacency, pauli_decompose

Cost = tuple[int, float]


def cnots(gate: Any) -> int:
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    lowered = transpile(circuit, basis_gates=["cx", "u"], optimization_level=1, seed_transpiler=0)
    return lowered.count_ops().get("cx", 0)


def by_qgnn(matrix: sp.csr_array) -> Cost:
    encoding = block_encode(matrix, "walk")
    return encoding.resources(work_qubits=True).two_qubit_gates, encoding.alpha


def by_fable(matrix: np.ndarray) -> Cost:
    circuit, scale = fable(matrix, 1e-12)
    counts = circuit.count_ops()
    return counts["cx"] + 3 * counts["swap"], scale * len(matrix)


def by_pennylane_paulis(matrix: np.ndarray) -> Cost:
    """The SELECT of PrepSelPrep, by unary iteration; PREPARE is free."""
    terms, paulis = pauli_decompose(matrix), {"X": qre.X, "Y": qre.Y, "Z": qre.Z}
    strings = [
        qre.Prod([paulis[letter]() for letter in label if letter != "I"] or [qre.Identity()])
        for label in terms.labels
    ]
    counts = qre.estimate(qre.Select(strings)).gate_counts
    return counts["CNOT"] + 3 * counts["Toffoli"], float(abs(terms.coeffs).sum())


def by_pennylane_dilation(matrix: np.ndarray) -> Cost:
    """BlockEncode is one dense unitary, which Qiskit then synthesises."""
    encoding = qml.BlockEncode(matrix, wires=range(len(matrix).bit_length()))
    left, _, right = np.linalg.svd(encoding.matrix())
    return cnots(UnitaryGate(left @ right)), max(1.0, float(encoding.hyperparameters["norm"]))


def by_qualtran(matrix: np.ndarray) -> Cost:
    """SparseMatrix has no oracle for a general pattern, so every entry is listed, to 10 bits."""
    width = len(matrix).bit_length() - 1
    rows = TopLeftRowColumnOracle(width)
    encoding = SparseMatrix(rows, rows, ExplicitEntryOracle(width, matrix, 10), eps=0)
    counts = get_cost_value(encoding, QECGatesCost())
    return int(3 * (counts.and_bloq + counts.toffoli + counts.cswap)), float(encoding.alpha)


def by_qiskit(matrix: np.ndarray) -> Cost:
    """One preparation of all entries, as encodings at the Frobenius norm need; the rest is free."""
    return cnots(StatePreparation(matrix.ravel(), normalize=True)), float(np.linalg.norm(matrix))


PEERS: dict[str, Callable[[np.ndarray], Cost]] = {
    "FABLE": by_fable,
    "PennyLane PrepSelPrep": by_pennylane_paulis,
    "PennyLane BlockEncode": by_pennylane_dilation,
    "Qualtran SparseMatrix": by_qualtran,
    "Qiskit StatePreparation": by_qiskit,
}


def compare(name: str, matrix: sp.csr_array) -> tuple[Any, ...]:
    size = matrix.shape[0]
    padded = np.pad(matrix.toarray(), (0, 2 ** (size - 1).bit_length() - size))
    costs = {"qgnn": by_qgnn(matrix)} | {peer: cost(padded) for peer, cost in PEERS.items()}
    products = {peer: round(gates * alpha) for peer, (gates, alpha) in costs.items()}
    return name, size, *products.values(), min(products, key=products.__getitem__)


if __name__ == "__main__":
    weights = np.random.default_rng(0).random((64, 64))
    matrices = {
        "planted, 8": normalized_adjacency(planted_communities(8)),
        "planted, 16": normalized_adjacency(planted_communities(16)),
        **{name: undirected(name) for name in ("karate", "dolphins.gml", "LesMiserables.gexf")},
        "polbooks.gml": undirected("polbooks.gml"),
        "planted, 256": normalized_adjacency(planted_communities(256)),
        "cycle": normalized_adjacency(nx.cycle_graph(64)),
        "complete, weighted": normalized_adjacency(weights + weights.T),
    }
    header = "matrix", "nodes", "qgnn", *PEERS, "cheapest"
    table("Two-qubit gates × alpha", header, (compare(*case) for case in matrices.items()))
