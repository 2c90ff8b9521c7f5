"""Two ways to measure a matrix M, so that ⟨ψ|M|ψ⟩ = Σ_k P[k]·value[k] over the listed outcomes.

By row XOR column: for j < k and z = conj(ψ_j)·ψ_k,

    ⟨M⟩ = Σ_j M_jj·|ψ_j|² + Σ_{j<k} (M_jk + M_kj)·Re z + i·(M_jk - M_kj)·Im z.

In the basis (|j⟩ ± |k⟩)/√2 the two outcomes' probabilities differ by 2·Re z. With i|k⟩ for |k⟩ they
differ by 2·Im z. A few CNOTs and one Hadamard rotate all pairs of the same j XOR k into that basis.

By Pauli strings: those that agree on every qubit they share are measured in the same shots.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.backends._bases import Bases
from qgnn.operators._pauli import pauli_decompose
from qgnn.sim._description.circuit import Circuit, from_operations
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._description.unroll import masked_wires, walsh_hadamard
from qgnn.sim._engines.outcomes import squared

_ROUNDING = 1e-13


class Pairs(Bases):
    """The probabilities of the first ``size`` values, and z for the pairs ``low`` < ``high``.

    Outcomes are listed as the diagonal, each pair's plus, and each pair's minus. With ``phases``
    the pairs come twice: for the real part and for the imaginary one.
    """

    def __init__(
        self, width: int, size: int, low: np.ndarray, high: np.ndarray, phases: bool
    ) -> None:
        self._size, self._phases = size, phases
        self._low, self._high = (np.tile(ends.astype(np.int64), 1 + phases) for ends in (low, high))
        self._imaginary = np.arange(len(self._low)) >= len(low)
        flips = self._low ^ self._high
        self._kinds, settings = np.unique(2 * flips + self._imaginary, return_inverse=True)
        # The first bit in which a pair differs takes the Hadamard, and then tells plus from minus.
        pivots = 1 << (np.frexp(flips)[1].astype(np.int64) - 1)
        super().__init__(
            width,
            torch.from_numpy(np.concatenate([np.zeros(size, int), settings + 1, settings + 1])),
            torch.from_numpy(np.concatenate([np.arange(size), self._low, self._low | pivots])),
        )

    @classmethod
    def of_matrix(cls, width: int, matrix: sp.csr_array) -> "Pairs":
        entries = sp.triu(abs(matrix) + abs(matrix.T), 1).tocoo()
        phases = bool(abs(matrix - matrix.T).max() > _ROUNDING * abs(matrix).max())
        return cls(width, matrix.shape[0], entries.row, entries.col, phases)

    @classmethod
    def every(cls, width: int, size: int, phases: bool) -> "Pairs":
        what = f"Reconstructing a state of {size:,} amplitudes from counts"
        require_memory(200 * size**2 * (1 + phases), what, "Use a smaller graph, or exact values")
        return cls(width, size, *np.triu_indices(size, 1), phases)

    def values(self, matrix: sp.csr_array) -> Tensor:
        """Return what each listed outcome adds to the expectation value of ``matrix``."""
        upper, lower = (
            matrix[rows, columns] if len(rows) else np.zeros(0)
            for rows, columns in ((self._low, self._high), (self._high, self._low))
        )
        halves = (upper + lower) / 2
        if self._phases:
            halves = np.where(self._imaginary, 0.5j * (upper - lower), halves)
        values = np.concatenate([matrix.diagonal(), halves, -halves])
        is_real = abs(values.imag).max() <= _ROUNDING * abs(values).max()
        return torch.tensor(values.real if is_real else values)

    def density(self, probabilities: Tensor) -> Tensor:
        """Return the density matrices ``[rows, size, size]``, with zeros for pairs not listed."""
        diagonal, plus, minus = probabilities.split(
            [self._size, len(self._low), len(self._low)], -1
        )
        products = (plus - minus) / 2
        if self._phases:
            products = torch.complex(*products.unflatten(-1, (2, -1)).unbind(-2))
        count = products.shape[-1]
        lower = products.new_zeros(len(probabilities), self._size, self._size)
        lower[:, self._high[:count], self._low[:count]] = products
        return lower + lower.mH + torch.diag_embed(diagonal)

    def circuits(self) -> Iterator[Circuit]:
        yield Circuit(self.width)
        for kind in self._kinds.tolist():
            *others, pivot = masked_wires(tuple(range(self.width)), kind >> 1)
            gates = [gate("x", wire, controls=(pivot,)) for wire in others]
            if kind & 1:
                gates.append(gate("sdg", pivot))
            yield Circuit(self.width, (*gates, gate("h", pivot)))

    def probabilities(self, states: Tensor) -> Tensor:
        diagonal = squared(states[..., : self._size]).sum(1)
        if states.shape[1] == 1:
            products = states[:, 0, self._low].conj() * states[:, 0, self._high]
        else:
            products = (states.mH @ states)[:, self._low, self._high]
        imaginary = products.imag if products.is_complex() else 0.0
        parts = torch.where(
            torch.from_numpy(self._imaginary).to(states.device), imaginary, products.real
        )
        means = (diagonal[:, self._low] + diagonal[:, self._high]) / 2
        return torch.cat([diagonal, means + parts, means - parts], -1)


class PauliGroups(Bases):
    """The groups of a Hermitian matrix on the last of ``width`` wires.

    All outcomes are listed, and ``group_values`` ``[groups, 2**n]`` says what each one adds.
    """

    def __init__(self, width: int, matrix: sp.csr_array) -> None:
        terms = pauli_decompose(matrix)
        require_memory(
            4 * len(terms) ** 2 * terms.num_qubits,
            f"Grouping {len(terms):,} Pauli terms",
            Message("Set `pauli.threshold` to drop the small ones, or use measurement='xor'"),
        )
        self._groups = terms.to_qiskit().group_commuting(qubit_wise=True)
        coefficients = np.zeros((len(self._groups), 2**terms.num_qubits))
        for row, group in zip(coefficients, self._groups, strict=True):
            support = group.paulis.x | group.paulis.z
            row[support @ 2 ** np.arange(terms.num_qubits)] = group.coeffs.real
        # An outcome adds each coefficient, signed by its parity on that string's qubits.
        self.group_values = walsh_hadamard(torch.from_numpy(coefficients))
        listed = torch.arange(len(self._groups) * 2**width)
        super().__init__(width, listed >> width, listed % 2**width)

    def circuits(self) -> Iterator[Circuit]:
        for group in self._groups:
            has_x, has_y = group.paulis.x.any(0), (group.paulis.x & group.paulis.z).any(0)
            rotations: list[Gate | tuple[Gate, float]] = []
            for qubit in np.flatnonzero(has_x).tolist():
                wire = self.width - 1 - qubit
                rotations.append(
                    (gate("rx", wire), math.pi / 2) if has_y[qubit] else gate("h", wire)
                )
            yield from_operations(self.width, rotations)
