"""Szegedy's walk: a normalised adjacency is sqrt(P_ij·P_ji) for the graph's random walk P."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from qgnn.circuits._amplitudes import prepare_selected, qubits_for
from qgnn.circuits._program import Stage
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._matrices import is_hermitian
from qgnn.sim._circuit import from_operations
from qgnn.sim._gates import gate

# Passes a matrix that was normalised in single precision; what it is off by is in the residual.
_TOLERANCE = 1e-4


class UnsuitedMatrixError(ValueError):
    """The matrix is not the normalised adjacency of an undirected graph."""


class WalkEncoding(BlockEncoding):
    method = "walk"

    def __init__(self, matrix: sp.csr_array, root_degrees: np.ndarray) -> None:
        super().__init__(matrix, 1.0, 1, qubits_for(matrix.shape[0]))
        self._root_degrees = root_degrees
        steps = matrix @ sp.diags_array(root_degrees)
        totals = steps.sum(1)
        self._amplitudes = (sp.diags_array(1 / np.where(totals, totals, 1)) @ steps).sqrt()

    def _encoded_matrix(self) -> sp.csr_array:
        return sp.csr_array(self._amplitudes * self._amplitudes.T)

    def _stages(self) -> Iterator[Stage]:
        entries, nodes = self._amplitudes.tocoo(), self._node_wires
        # A node without edges steps to one that never steps back, which leaves its row zero.
        idle = np.setdiff1d(np.arange(2 ** len(nodes)), entries.row)
        step = prepare_selected(
            np.append(entries.row, idle),
            np.append(entries.col, np.full(len(idle), entries.row.min())),
            np.append(entries.data, np.ones(len(idle))),
            selector_wires=nodes,
            wires=range(self.num_ancillas),
            n_wires=nodes.stop,
        )
        yield "STEP", step
        yield (
            "SWAP",
            from_operations(nodes.stop, (gate("swap", *pair) for pair in enumerate(nodes))),
        )
        yield "UNSTEP", step.inverse()

    def _arrays(self) -> dict[str, Any]:
        return {"root_degrees": self._root_degrees}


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
    """Solve Mv = v, holding the best connected node of each component at one."""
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
        f"and this matrix {reason}. Pass normalized_adjacency(graph), or use method "
        "'permutation' or 'pauli'."
    )
