"""What block encodings cost, and a check of Cora's circuit that runs its gates."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from measure import DATA, Peak, alone, table, timed

from qgnn.data import load_dataset, planted_communities, read_graph
from qgnn.nn import QGCN
from qgnn.operators import block_encode, normalized_adjacency
from qgnn.operators._graphs import adjacency_matrix

FILES = (
    "chesapeake.mtx",
    "dolphins.gml",
    "LesMiserables.gexf",
    "quakers-network.graphml",
    "polbooks.gml",
    "email-Eu-core.txt.gz",
)


def undirected(name: str) -> sp.csr_array:
    graph = read_graph(DATA / "graphs" / name) if "." in name else load_dataset(name)
    matrix = adjacency_matrix(graph)
    return normalized_adjacency(matrix.maximum(matrix.T))


def encode(method: str, max_residual: float) -> tuple[Any, ...]:
    matrix, peak = undirected("cora"), Peak()
    encoding, seconds = timed(lambda: block_encode(matrix, method, max_residual=max_residual))
    memory, costs = peak.added, [encoding.resources(work) for work in (False, True)]
    figures = encoding.num_terms, encoding.alpha, round(encoding.residual, 9)
    counts = (count for cost in costs for count in (cost.qubits, cost.two_qubit_gates))
    return method, *figures, *counts, seconds, memory


def walk(name: str) -> tuple[Any, ...]:
    matrix = undirected(name)
    plain, cheap = (block_encode(matrix, "walk").resources(work) for work in (False, True))
    counts = plain.two_qubit_gates, cheap.two_qubit_gates, cheap.two_qubit_gates / matrix.nnz
    return name, matrix.shape[0], matrix.nnz, *counts, cheap.qubits


def million_edges(size: int = 200_000) -> tuple[Any, ...]:
    ends = np.random.default_rng(0).integers(size, size=(2, 10**6))
    directed, peak = sp.csr_array((np.ones(10**6), ends), shape=(size, size)), Peak()
    matrix = normalized_adjacency(directed.maximum(directed.T))
    cost, seconds = timed(lambda: block_encode(matrix, "walk").resources(work_qubits=True))
    return size, matrix.nnz, cost.qubits, cost.two_qubit_gates, seconds, peak.total


def hybrid() -> tuple[Any, ...]:
    """The layer of cora_qgcn, with its hidden features counted as dense."""
    model, edges = QGCN(1433, 15, 7), load_dataset("cora").edge_index
    costs = [model.resources(edges, work_qubits=work) for work in (False, True)]
    return tuple(count for cost in costs for count in (cost.qubits, cost.two_qubit_gates))


def proof() -> tuple[Any, ...]:
    matrix, peak = undirected("cora"), Peak()
    columns = np.random.default_rng(0).choice(matrix.shape[0], 20, replace=False).tolist()
    found, seconds = timed(lambda: block_encode(matrix, "walk").simulate_columns(columns))
    return len(columns), f"{abs(found - matrix[:, columns]).max():.0e}", seconds, peak.total


if __name__ == "__main__":
    header = "graph", "nodes", "entries", "two-qubit gates", "with work qubits", "for each entry"
    table("The walk", (*header, "qubits"), map(walk, ("karate", *FILES, "cora")))
    header = "qubits", "two-qubit gates", "qubits with work", "gates with work"
    table("One shot of cora_qgcn, with amplitude encoding", header, [hybrid()])
    header = "columns", "largest error", "s", "peak GB"
    table("Cora's exported gates on the sparse simulator", header, [alone(proof)])
    header = "nodes", "entries", "qubits", "two-qubit gates", "s", "peak GB"
    table("Counting a million edges", header, [alone(million_edges)])

    cases = [("walk", 0), ("permutation", 0), ("permutation", 1), ("pauli", 0)]
    header = "method", "terms", "alpha", "residual", "qubits", "two-qubit gates"
    header += "qubits with work", "gates with work", "s", "added GB"
    table("Cora", header, (alone(encode, *case) for case in cases))

    small = normalized_adjacency(planted_communities(16))
    found, seconds = timed(lambda: block_encode(small, "search"))
    print(f"\nSearch on 16 nodes: {len(found.front)} points in {seconds:.1f} s")
