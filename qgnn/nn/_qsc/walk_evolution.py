"""The walk as the unitary of phase estimation, which needs no Hamiltonian simulation.

With L scaled so that 1 - L is a normalised adjacency, an eigenvector of eigenvalue λ, with the
ancillas at zero, is an equal mix of two eigenvectors of the walk. Their phases are ±θ, where

    cos θ = 1 - λ,   so θ is about √(2λ),

and resolving small eigenvalues takes about half the phase qubits.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qgnn._support.messages import Message
from qgnn.circuits._evolution import ExactEvolution
from qgnn.operators._walk_encoding import WalkEncoding, controlled_walk
from qgnn.sim._description.circuit import Circuit, repeated

_REMEDY = Message("Use fewer `phase_qubits`")


def walk_phases(eigenvalues: np.ndarray) -> np.ndarray:
    """Return θ/2π."""
    return np.arcsin(np.sqrt(eigenvalues.clip(0, 2) / 2)) / np.pi


class WalkEvolution:
    """``matrix`` is the scaled Laplacian, whose diagonal is at most 1, with its ``null`` vector."""

    error = 0.0

    def __init__(self, matrix: sp.csr_array, null: np.ndarray) -> None:
        self.matrix = matrix
        steps = sp.csr_array(sp.eye_array(matrix.shape[0]) - matrix)
        # Rounding error would leave each node a tiny self-loop, which costs gates.
        steps.data[abs(steps.data) < 1e-14] = 0
        steps.eliminate_zeros()
        self._walk = WalkEncoding(steps, null)
        self.n_ancillas = self._walk.num_ancillas

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """θ/2π, and L's eigenvectors as columns."""
        values, vectors = ExactEvolution(self.matrix).spectrum
        return walk_phases(values), vectors

    def power(
        self,
        exponent: int,
        control: int,
        wires: Sequence[int],
        n_wires: int,
        outline: bool,
        work: bool,
    ) -> Circuit:
        step = controlled_walk(self._walk, control, wires, n_wires, work)
        return repeated(step, exponent, outline, _REMEDY)
