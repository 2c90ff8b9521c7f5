"""Hamiltonian simulation: powers of U = exp(2πiH), each under the control of one wire."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message, either
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._search import phase_on
from qgnn.sim._description.circuit import Circuit, concatenate, from_operations, repeated
from qgnn.sim._description.gates import gate
from qgnn.sim._description.unroll import masked_wires
from qgnn.sim._engines.states import run

_IF_TOO_LARGE = either(
    "Use a smaller matrix or a variational method", "Use `simulation='subspace'` and exact values"
)
_IF_TOO_DEEP = Message("Use fewer `phase_qubits`, or `evolution='walk'`")
_USE_THE_WALK = Message("Use `evolution='walk'`")


class Evolution(Protocol):
    """A circuit for U, at the distance ``error`` from the ideal. Any ancillas come first."""

    matrix: Any
    n_ancillas: int

    @property
    def error(self) -> float: ...

    @property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]: ...

    def power(
        self,
        exponent: int,
        control: int,
        wires: Sequence[int],
        n_wires: int,
        outline: bool,
        work: bool,
    ) -> Circuit:
        """Return U^exponent on ``wires`` if ``control`` is 1. An outline may leave out matrices."""


class ExactEvolution:
    """Each power is one gate that is given as a matrix. U leaves padded states alone."""

    error, n_ancillas = 0.0, 0

    def __init__(self, matrix: sp.csr_array | np.ndarray) -> None:
        self.matrix = matrix

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The phases φ of U's eigenvalues exp(2πiφ), and its eigenvectors as columns."""
        size = self.matrix.shape[0]
        what = f"Simulating phase estimation on {size:,} rows"
        require_memory(40 * size**2, what, _IF_TOO_LARGE)
        dense = torch.from_numpy(sp.csr_array(self.matrix).toarray())
        phases, vectors = torch.linalg.eigh(dense)
        return phases.numpy(), vectors.numpy()

    def power(
        self,
        exponent: int,
        control: int,
        wires: Sequence[int],
        n_wires: int,
        outline: bool,
        work: bool,
    ) -> Circuit:
        whole = gate("unitary", control, *wires)
        if outline:
            return Circuit(n_wires, (whole,))
        phases, vectors = self.spectrum
        matrix = np.eye(2 ** len(whole.wires), dtype=complex)
        active = slice(len(matrix) // 2, len(matrix) // 2 + len(phases))
        matrix[active, active] = (
            vectors * np.exp(2j * np.pi * (phases * exponent % 1)) @ vectors.T.conj()
        )
        return from_operations(n_wires, [(whole, matrix)])


class ProductEvolution:
    """A second-order product formula with ``steps`` steps, over the edges of a Laplacian.

    A Laplacian is a sum of one term of rank one per edge, all orthogonal to its ``null`` vector. So
    the formula keeps the zero eigenvalues exact, and each factor is a phase on one state.
    """

    n_ancillas = 0

    def __init__(self, matrix: sp.csr_array, null: np.ndarray, steps: int) -> None:
        self.matrix, self._null, self._steps = matrix, null, steps
        self._width = qubits_for(matrix.shape[0])

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The phases and eigenvectors of the unitary that the gates make."""
        triangle, vectors = scipy.linalg.schur(self._unitary, output="complex")
        return np.angle(triangle.diagonal()) / (2 * np.pi), vectors

    @cached_property
    def error(self) -> float:
        """The spectral norm of its difference from exp(2πiH)."""
        exact = scipy.linalg.expm(2j * np.pi * self.matrix.toarray())
        return float(np.linalg.norm(self._unitary - exact, 2))

    def power(
        self,
        exponent: int,
        control: int,
        wires: Sequence[int],
        n_wires: int,
        outline: bool,
        work: bool,
    ) -> Circuit:
        step = self._step.on([control, *wires], n_wires)
        return repeated(step, exponent * self._steps, outline, _IF_TOO_DEEP)

    @cached_property
    def _unitary(self) -> np.ndarray:
        size, n_wires = self.matrix.shape[0], self._width + 1
        what = f"Multiplying out a product formula on {size:,} nodes"
        # Each edge's gates pass over the whole matrix, so time runs out long before memory would.
        require_memory(self.matrix.nnz * 4**n_wires, what, "Leave trotter_steps unset")
        active = slice(2**self._width, 2**self._width + size)
        basis = torch.eye(2**n_wires, dtype=torch.complex128)[active]
        return np.linalg.matrix_power(run(self._step, basis)[:, active].numpy().T, self._steps)

    @cached_property
    def _step(self) -> Circuit:
        what = f"A product formula over {self.matrix.nnz:,} entries"
        require_memory(2000 * self._width * self.matrix.nnz, what, _USE_THE_WALK)
        halves = list(self._factors(math.pi / self._steps))
        return concatenate([Circuit(self._width + 1), *halves, *reversed(halves)])

    def _factors(self, time: float) -> Iterator[Circuit]:
        edges, n_wires = sp.triu(self.matrix, 1).tocoo(), self._width + 1
        wires = tuple(range(1, n_wires))
        for i, j, entry in zip(edges.row.tolist(), edges.col.tolist(), edges.data, strict=True):
            # CNOTs from the first bit in which i < j differ make them agree in all the others.
            *others, pivot = masked_wires(wires, i ^ j)
            ratio = self._null[i] / self._null[j]
            cnots = [gate("x", wire, controls=(pivot,)) for wire in others]
            rotation = gate("ry", pivot), 2 * math.atan(ratio)
            to_basis_state = from_operations(n_wires, [*cnots, rotation])
            angle = -time * entry * (ratio + 1 / ratio)
            phase = phase_on(range(n_wires), 2**self._width + i, angle, n_wires)
            yield concatenate([to_basis_state, phase, to_basis_state.inverse()])
