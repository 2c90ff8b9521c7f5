"""Matrices as sums of Pauli strings."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from qiskit.quantum_info import PauliList, SparsePauliOp
from scipy.linalg import hadamard

from qgnn._support.checks import check_range
from qgnn._support.memory import require_memory
from qgnn._support.messages import either
from qgnn.circuits._amplitudes import qubits_for
from qgnn.operators._matrices import Matrix, as_square

# Coefficients this far below the largest entry are rounding error.
_ROUNDING = 1e-14
_CHUNK = 2**20
_OTHER_METHODS = either(
    "Use block_encode with method 'walk' or 'permutation'",
    "Use `method='walk'` or `method='permutation'`",
)
_BYTES_PER_TERM = 128
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


class PauliSum:
    """A matrix written as a weighted sum of Pauli strings, Σ coeffs[t]·P(labels[t]).

    A Pauli string is a tensor product with one of the matrices I, X, Y and Z for each qubit. The
    sum equals the matrix padded with zeros to ``2**num_qubits`` rows. ``len`` gives the number of
    terms. Get one from :func:`pauli_decompose`, and not from this constructor.

    Attributes:
        size: The number of rows of the matrix, before padding.
        num_qubits: The number of qubits that each string acts on.

    >>> terms = pauli_decompose(np.array([[1.0, 3.0], [3.0, -1.0]]))
    >>> terms.threshold(2).labels, terms.approximation_level(2)
    (['X'], 0.75)
    """

    def __init__(self, flips: np.ndarray, phases: np.ndarray, weights: np.ndarray, size: int):
        # Term t is weights[t]·X^flips[t]·Z^phases[t], which keeps a real matrix's weights real.
        self._flips, self._phases, self._weights = flips, phases, weights
        self.size, self.num_qubits = size, qubits_for(size)

    def __len__(self) -> int:
        return len(self._weights)

    def __repr__(self) -> str:
        return f"PauliSum({len(self)} terms on {self.num_qubits} qubits)"

    @cached_property
    def labels(self) -> list[str]:
        """The Pauli strings, such as ``"XZI"``.

        The first letter acts on wire 0, which is the most significant bit of a row's index.
        """
        letters = np.empty((len(self), self.num_qubits), dtype="S1")
        for wire, (flip, phase) in enumerate(self._wire_bits()):
            letters[:, wire] = np.array([b"I", b"X", b"Z", b"Y"])[flip + 2 * phase]
        return [label.decode() for label in letters.view(f"S{self.num_qubits}")[:, 0].tolist()]

    @cached_property
    def coeffs(self) -> np.ndarray:
        """The coefficient of each label. They are real for a Hermitian matrix, else complex."""
        coeffs = self._weights * _POWERS_OF_I.conj()[self._count_y() % 4]
        largest = np.abs(coeffs).max(initial=0)
        return coeffs.real if np.abs(coeffs.imag).max(initial=0) <= 1e-13 * largest else coeffs

    def threshold(self, t: float) -> "PauliSum":
        """Return a shorter sum, without the terms that have small coefficients.

        Args:
            t: The least magnitude of a coefficient that is kept.
        """
        check_range("The threshold", t)
        return self._subset(np.abs(self._weights) >= t * (1 - 1e-12))

    def approximation_level(self, t: float) -> float:
        """Return the fraction of ``sum(abs(coeffs))`` that ``threshold(t)`` keeps.

        Args:
            t: The least magnitude of a coefficient that is kept.
        """
        total = np.abs(self._weights).sum()
        return float(np.abs(self.threshold(t)._weights).sum() / total) if total else 1.0

    def to_dense(self, padded: bool = False) -> np.ndarray:
        """Add up the terms, and return the matrix as a NumPy array.

        Args:
            padded: Return all ``2**num_qubits`` rows and columns, and not only the first ``size``.
        """
        size = 2**self.num_qubits if padded else self.size
        require_memory(16 * size**2, f"A dense matrix of {size:,} rows", "Use to_sparse()")
        return self.to_sparse(padded).toarray()

    def to_sparse(self, padded: bool = False) -> sp.csr_array:
        """Add up the terms, and return the matrix as a SciPy sparse array.

        Args:
            padded: As in :meth:`to_dense`.
        """
        dim = 2**self.num_qubits
        size = dim if padded else self.size
        cutoff = _ROUNDING * np.abs(self._weights).sum()
        total = sp.csr_array((size, size), dtype=self._weights.dtype)
        for flips, table in _transformed(self._flips, self._phases, self._weights, dim):
            group, columns = np.nonzero(np.abs(table[:, :size]) > cutoff)
            rows = columns ^ flips[group]
            inside = rows < size
            entries = table[group, columns][inside], (rows[inside], columns[inside])
            total += sp.csr_array(entries, shape=total.shape)
        return total

    def to_qiskit(self) -> SparsePauliOp:
        """Return the sum as Qiskit's ``SparsePauliOp``, with the same labels."""
        if not len(self):
            return SparsePauliOp("I" * self.num_qubits, 0)
        flips, phases = np.array(list(self._wire_bits()), dtype=bool)[::-1].transpose(1, 2, 0)
        return SparsePauliOp(PauliList.from_symplectic(phases, flips), self.coeffs)

    def _subset(self, kept: np.ndarray) -> "PauliSum":
        return PauliSum(self._flips[kept], self._phases[kept], self._weights[kept], self.size)

    def _count_y(self) -> np.ndarray:
        return np.bitwise_count(self._flips & self._phases)

    def _wire_bits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for bit in reversed(range(self.num_qubits)):
            yield self._flips >> bit & 1, self._phases >> bit & 1


def pauli_decompose(matrix: Matrix) -> PauliSum:
    """Write a square matrix M as a weighted sum of Pauli strings.

    M is padded with zeros to 2^n rows, and the string P then has the coefficient Tr(P·M) / 2^n.
    Terms whose coefficient is zero are left out.

    If more than a quarter of the entries are nonzero, Qiskit's dense routine does the work.
    Otherwise, the entries with the same ``row XOR column`` share one Walsh-Hadamard transform, and
    the time is N log N for each such value that occurs.

    Args:
        matrix: A square SciPy, NumPy or torch matrix ``[N, N]``, real or complex.

    Returns:
        A :class:`PauliSum`.

    >>> terms = pauli_decompose(np.array([[1.0, 2.0], [2.0, -1.0]]))
    >>> sorted(zip(terms.labels, terms.coeffs.tolist()))
    [('X', 2.0), ('Z', 1.0)]
    """
    checked = as_square(matrix)
    size = checked.shape[0]
    dim = 2 ** qubits_for(size)
    values = checked.data if sp.issparse(checked) else checked
    cutoff = _ROUNDING * np.abs(values).max(initial=0)
    if np.count_nonzero(values) > dim**2 / 4:
        _require_terms(size, dim**2)
        return _by_qiskit(
            checked if isinstance(checked, np.ndarray) else checked.toarray(), dim, cutoff
        )

    entries = sp.coo_array(checked)
    flips = entries.row.astype(np.int64) ^ entries.col
    _require_terms(size, len(np.unique(flips)) * dim)
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, entries.dtype))]
    for chunk_flips, table in _transformed(flips, entries.col, entries.data / dim, dim):
        group, phases = np.nonzero(np.abs(table) > cutoff)
        parts.append((chunk_flips[group], phases, table[group, phases]))
    all_flips, all_phases, weights = map(np.concatenate, zip(*parts, strict=True))
    return PauliSum(all_flips, all_phases, weights, size)


def _require_terms(size: int, most_terms: int) -> None:
    require_memory(
        most_terms * _BYTES_PER_TERM,
        f"A Pauli decomposition of {size:,} rows, with up to {most_terms:,} terms,",
        _OTHER_METHODS,
    )


def _by_qiskit(matrix: np.ndarray, dim: int, cutoff: float) -> PauliSum:
    # Its default tolerances would drop terms that matter at double precision.
    terms = SparsePauliOp.from_operator(np.pad(matrix, (0, dim - len(matrix))), atol=0, rtol=0)
    powers = 1 << np.arange(terms.num_qubits)
    flips, phases = (
        np.einsum("tq,q->t", bits, powers) for bits in (terms.paulis.x, terms.paulis.z)
    )
    weights = terms.coeffs * _POWERS_OF_I[np.bitwise_count(flips & phases) % 4]
    every = PauliSum(
        flips, phases, weights if np.iscomplexobj(matrix) else weights.real, len(matrix)
    )
    return every._subset(np.abs(weights) > cutoff)


def _transformed(
    groups: np.ndarray, positions: np.ndarray, values: np.ndarray, dim: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Scatter each group's values into a row of ``dim``; yield the transformed rows in chunks."""
    order = np.argsort(groups, kind="stable")
    names, starts = np.unique(groups[order], return_index=True)
    starts, step = np.append(starts, len(order)), max(1, _CHUNK // dim)
    for first in range(0, len(names), step):
        chunk_names = names[first : first + step]
        entries = order[starts[first] : starts[first + len(chunk_names)]]
        table = np.zeros((len(chunk_names), dim), dtype=values.dtype)
        table[np.searchsorted(chunk_names, groups[entries]), positions[entries]] = values[entries]
        yield chunk_names, _hadamard_rows(table)


def _hadamard_rows(table: np.ndarray) -> np.ndarray:
    """Transform five bits at a time, so that the work is done by matrix products."""
    shape, done = table.shape, 1
    while done < shape[1]:
        width = min(32, shape[1] // done)
        block = hadamard(width, table.dtype)
        table = (
            block @ table.reshape(-1, width, done) if done > 1 else table.reshape(-1, width) @ block
        )
        done *= width
    return table.reshape(shape)
