"""Each block encoding of Cora's normalised adjacency, and the search on a 16-node graph."""

from typing import Any

from measure import Peak, alone, table, timed

from qgnn.data import load_dataset, planted_communities
from qgnn.operators import block_encode, normalized_adjacency


def encode(method: str, max_residual: float) -> tuple[Any, ...]:
    matrix, peak = normalized_adjacency(load_dataset("cora")), Peak()
    encoding, seconds = timed(lambda: block_encode(matrix, method, max_residual=max_residual))
    memory, cost = peak.added, encoding.resources()
    figures = encoding.num_terms, encoding.alpha, round(encoding.residual, 9), cost.qubits
    return method, *figures, cost.two_qubit_gates, seconds, memory


if __name__ == "__main__":
    cases = [("walk", 0), ("permutation", 0), ("permutation", 1), ("pauli", 0)]
    header = "method", "terms", "alpha", "residual", "qubits", "two-qubit gates", "s", "added GB"
    table("Cora", header, (alone(encode, *case) for case in cases))

    small = normalized_adjacency(planted_communities(16))
    found, seconds = timed(lambda: block_encode(small, "search"))
    print(f"\nSearch on 16 nodes: {len(found.front)} points in {seconds:.1f} s")
