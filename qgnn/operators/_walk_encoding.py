"""Szegedy's walk: a normalised adjacency is sqrt(P_ij·P_ji) for the graph's random walk P."""

from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from qgnn._support.messages import Message, either
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Stage
from qgnn.circuits._sparse_states import prepare_neighbors
from qgnn.operators._encoding import BlockEncoding, EncodingCircuit
from qgnn.operators._matrices import is_hermitian
from qgnn.sim._description.circuit import Circuit, concatenate, controlled
from qgnn.sim._description.gates import Gate, gate

# Accepts a matrix that was normalised in single precision. Its error goes into the residual.
_TOLERANCE = 1e-4


class UnsuitedMatrixError(ValueError):
    """The matrix is not the normalised adjacency of an undirected graph."""


class WalkEncoding(BlockEncoding):
    method = "walk"

    def __init__(self, matrix: sp.csr_array, root_degrees: np.ndarray) -> None:
        super().__init__(matrix, 1.0, 1, qubits_for(matrix.shape[0]))
        self._root_degrees, self._steps = root_degrees, dict[bool, Circuit]()
        steps = matrix @ sp.diags_array(root_degrees)
        totals = steps.sum(1)
        self._amplitudes = (sp.diags_array(1 / np.where(totals, totals, 1)) @ steps).sqrt()

    def _encoded_matrix(self) -> sp.csr_array:
        return sp.csr_array(self._amplitudes * self._amplitudes.T)

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        if work not in self._steps:
            entries = self._amplitudes.tocoo()
            table = entries.row, entries.col, entries.data
            self._steps[work] = prepare_neighbors(*table, self.num_nodes, self.num_ancillas, work)
        step, nodes = self._steps[work], self._node_wires
        yield "STEP", step
        yield "SWAP", Circuit(nodes.stop, tuple(gate("swap", *pair) for pair in enumerate(nodes)))
        yield "UNSTEP", step.inverse()

    def _arrays(self) -> dict[str, Any]:
        return {"root_degrees": self._root_degrees}


def controlled_walk(
    walk: EncodingCircuit, control: int, wires: Sequence[int], n_wires: int, work: bool
) -> Circuit:
    """Return W = (2·|0⟩⟨0| - 1)·U if ``control`` is 1, for the walk's circuit U on ``wires``.

    Without its swap, U undoes itself. So only the swap and the reflection are controlled. In the
    plane of an eigenvector of eigenvalue cos θ, W rotates by θ.
    """
    there, swap, back = (part.on(wires, n_wires) for _, part in walk._stages(work))
    ancillas = tuple(wires[: walk.num_ancillas])
    at_zero = Gate("sign", (), (control, *ancillas), (1 << len(ancillas),))
    reflection = Circuit(n_wires, (gate("z", control), at_zero))
    return concatenate([there, controlled(swap, (control,), 1), back, reflection])


def encode_walk(matrix: sp.csr_array, max_residual: float) -> WalkEncoding:
    """The walk is exact, so it meets any ``max_residual``."""
    if np.iscomplexobj(matrix) or matrix.min() < 0:
        _refuse("has negative or complex entries")
    if not is_hermitian(matrix):
        _refuse("is not symmetric")
    # With self-loops of weight one, the diagonal is one over the degree.
    diagonal = matrix.diagonal()
    root_degrees = np.where(diagonal > 0, diagonal, 1) ** -0.5
    if _row_sum_error(matrix, root_degrees) > 1e-6:
        root_degrees = _fixed_vector(matrix)
    if not _row_sum_error(matrix, root_degrees) <= _TOLERANCE:
        _refuse("is not normalised")
    return WalkEncoding(matrix, root_degrees)


def _row_sum_error(matrix: sp.csr_array, root_degrees: np.ndarray) -> float:
    if not (root_degrees > 0).all():
        return np.inf
    sums = matrix @ root_degrees / root_degrees
    return float(np.abs(sums[sums != 0] - 1).max())


def _fixed_vector(matrix: sp.csr_array) -> np.ndarray:
    """Solve Mv = v, with v = 1 at the best connected node of each component."""
    _, components = connected_components(matrix, directed=False)
    by_weight = np.argsort(-matrix.sum(1))
    held = by_weight[np.unique(components[by_weight], return_index=True)[1]]
    free = np.setdiff1d(np.arange(matrix.shape[0]), held)
    vector = np.ones(matrix.shape[0])
    if len(free) and matrix.max() <= 1 + _TOLERANCE:
        system = sp.eye_array(len(free)) - matrix[free][:, free]
        with np.errstate(all="ignore"):
            pull = matrix[free][:, held].sum(1)
            vector[free] = cg(system, pull, rtol=1e-13, maxiter=20_000)[0]
    return vector


def _refuse(reason: str) -> NoReturn:
    raise UnsuitedMatrixError(
        "Method 'walk' encodes D^-1/2 A D^-1/2 of an undirected graph with non-negative weights, "
        f"and this matrix {reason}. "
        + either("Pass normalized_adjacency(graph)", "Leave out `raw`")
        + Message(", or use `method` 'permutation' or 'pauli'.")
    )
