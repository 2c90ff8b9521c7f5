"""What every block encoding knows: its matrix, its error, its circuit and that circuit's cost."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from qgnn._support.files import PathLike
from qgnn._support.messages import Message, either
from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.operators._archive import write_archive
from qgnn.operators._front import ParetoFront
from qgnn.operators._matrices import frobenius_norm
from qgnn.sim._description.circuit import Circuit, from_operations
from qgnn.sim._description.gates import gate
from qgnn.sim._engines.sparse_state import simulate_sparse

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from qiskit import QuantumCircuit

_SHRINK = Message(
    "{} shrink the circuit with `work_qubits=True`, `method` 'walk' or a `max_residual`",
    either("Use resources() to count the gates instead, or", "Leave out `qasm`, or"),
)


class EncodingCircuit(ABC):
    """Gates on ancillas and nodes, whose post-selected block is a matrix divided by ``alpha``."""

    # How many feature wires, after the nodes, choose the matrix.
    num_selectors = 0

    def __init__(self, num_nodes: int, alpha: float, num_ancillas: int) -> None:
        self.num_nodes, self.alpha, self.num_ancillas = int(num_nodes), float(alpha), num_ancillas

    @property
    def _node_wires(self) -> range:
        return range(self.num_ancillas, self.num_ancillas + qubits_for(self.num_nodes))

    def _program(self, work: bool = False) -> Program:
        registers = {"ancilla": self.num_ancillas, "node": len(self._node_wires)}
        registers |= {"feature": self.num_selectors} if self.num_selectors else {}
        return Program(registers, partial(self._stages, work), self.alpha, _SHRINK, work=work)

    def _combine(
        self,
        weights: np.ndarray,
        select: Iterator[Circuit],
        hadamard: bool = False,
        width: int | None = None,
    ) -> Iterator[Stage]:
        """Yield a linear combination of unitaries, indexed by the first ``width`` ancillas or all.

        PREPARE carries the signs and phases.
        """
        ancillas, n_wires = range(width or self.num_ancillas), self._node_wires.stop
        roots = np.sqrt(np.abs(weights))
        signed = weights if hadamard else np.sign(weights) * roots
        yield "PREPARE", prepare(signed, ancillas, n_wires)
        yield from (("SELECT", part) for part in select)
        if hadamard:
            yield "H", from_operations(n_wires, (gate("h", wire) for wire in ancillas))
        else:
            yield "UNPREPARE", prepare(roots, ancillas, n_wires).inverse()

    @abstractmethod
    def _stages(self, work: bool = False) -> Iterator[Stage]:
        """Yield the circuit piece by piece, on the ancilla wires followed by the node wires.

        With ``work``, pieces may be tables that need work qubits.
        """


class BlockEncoding(EncodingCircuit):
    """A circuit that applies a matrix to a quantum state when post-selection succeeds.

    The circuit acts on a register of nodes and on ancilla qubits, which start at zero.
    Post-selection keeps the shots in which the ancillas are measured as zero again. In those shots
    the circuit has multiplied the nodes' state by ``encoded_matrix / alpha``.

    Get one from :func:`block_encode`, :func:`chain_encoding`, :func:`grid_encoding` or
    :func:`load_encoding`.

    Attributes:
        method: The construction: ``"walk"``, ``"permutation"`` or ``"pauli"``.
        matrix: The matrix ``[N, N]`` that was asked for, as a SciPy sparse array.
        num_nodes: Its number of rows, N.
        alpha: The subnormalisation α, by which the circuit divides the matrix.
        num_terms: The number of unitaries whose weighted sum is the matrix. A walk has 1.
        num_ancillas: The number of ancilla qubits.
        front: The :class:`ParetoFront` from which ``method="search"`` chose this encoding. It is
            None for the other methods.

    >>> from qgnn.operators import block_encode
    >>> encoding = block_encode([[1.0, 1.0], [1.0, 1.0]], "permutation")
    >>> encoding.success_probability(np.array([1.0, 1.0]))
    1.0
    >>> encoding.resources().qubits
    2
    """

    method: str
    front: "ParetoFront[BlockEncoding] | None" = None

    def __init__(self, matrix: sp.csr_array, alpha: float, num_terms: int, num_ancillas: int):
        super().__init__(matrix.shape[0], alpha, num_ancillas)
        self.matrix, self.num_terms = matrix, num_terms

    def __repr__(self) -> str:
        return (
            f"BlockEncoding(method={self.method!r}, num_nodes={self.num_nodes}, "
            f"num_terms={self.num_terms}, alpha={self.alpha:.4g}, residual={self.residual:.2g})"
        )

    @cached_property
    def encoded_matrix(self) -> sp.csr_array:
        """The matrix that the circuit applies, times ``alpha``, as a SciPy sparse array.

        It equals ``matrix``, unless an approximation was asked for.
        """
        return self._encoded_matrix()

    @property
    def residual_matrix(self) -> sp.csr_array:
        """The part of the matrix that the circuit leaves out: ``matrix - encoded_matrix``."""
        return self.matrix - self.encoded_matrix

    @cached_property
    def residual(self) -> float:
        """The error of the encoding, as the Frobenius norm of ``residual_matrix``."""
        return frobenius_norm(self.residual_matrix)

    def success_probability(self, x: Tensor | np.ndarray | None = None) -> float:
        """Return the probability that post-selection succeeds, ‖Mx‖² / (α²‖x‖²).

        M is ``encoded_matrix``. On average, one successful shot takes 1/probability attempts.

        Args:
            x: The input, ``[N]`` or ``[N, C]``, which is amplitude-encoded as one state. It need
                not be normalised. Without it, the result is the average over all input states.
        """
        if x is None:
            return (frobenius_norm(self.encoded_matrix) / self.alpha) ** 2 / self.num_nodes
        state = x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)
        fits = state.ndim in (1, 2) and len(state) == self.num_nodes
        if not (fits and np.isfinite(state).all() and state.any()):
            raise ValueError(
                f"x has shape {list(state.shape)}. It must have one row for each of the "
                f"{self.num_nodes} nodes, and its values must be finite and not all zero."
            )
        state = state / np.abs(state).max()
        kept = np.linalg.norm(self.encoded_matrix @ state) / np.linalg.norm(state)
        return float(kept / self.alpha) ** 2

    def resources(self, work_qubits: bool = False) -> Resources:
        """Count the qubits, gates and depth of the circuit, without exporting it.

        Args:
            work_qubits: Count the version with work qubits, as described in :meth:`to_qiskit`.

        Returns:
            A :class:`qgnn.circuits.Resources`.
        """
        return self._program(True).resources() if work_qubits else self._resources

    def to_qiskit(self, decompose: bool = False, work_qubits: bool = False) -> "QuantumCircuit":
        """Return the circuit as a Qiskit circuit with the registers ``"ancilla"`` and ``"node"``.

        The integer value of the node register is the index of a row of the matrix.

        Args:
            decompose: Replace every gate on three or more qubits by one-qubit gates and CNOTs.
            work_qubits: Add a register ``"work"`` of scratch qubits, which start and end at zero.
                With them, all but small graphs need far fewer gates.
        """
        return self._program(work_qubits).to_qiskit(decompose)

    def to_qasm(self, decompose: bool = False, work_qubits: bool = False) -> str:
        """Return the circuit as OpenQASM 3 text.

        Args:
            decompose: As in :meth:`to_qiskit`.
            work_qubits: As in :meth:`to_qiskit`.
        """
        return self._program(work_qubits).to_qasm(decompose)

    def simulate_columns(self, columns: Sequence[int], work_qubits: bool = True) -> np.ndarray:
        """Compute columns of ``encoded_matrix`` by simulating the exported circuit gate by gate.

        Use this to verify a circuit. The simulation stores only the nonzero amplitudes, so it can
        check circuits with far more qubits than a state vector could hold.

        Args:
            columns: The indices of the columns, each from 0 to N - 1.
            work_qubits: Simulate the version with work qubits, as described in :meth:`to_qiskit`.

        Returns:
            An array ``[N, len(columns)]``.

        Raises:
            RuntimeError: If the work qubits do not return to zero.
        """
        if not all(
            isinstance(column, Integral) and 0 <= column < self.num_nodes for column in columns
        ):
            raise ValueError(f"columns must be node numbers from 0 to {self.num_nodes - 1}.")
        block = np.zeros((self.num_nodes, len(columns)), dtype=complex)
        states = simulate_sparse(self.to_qiskit(work_qubits=work_qubits), columns)
        for column, state in zip(block.T, states, strict=True):
            for index, amplitude in state.items():
                if index >> self._node_wires.stop and abs(amplitude) > 1e-10:
                    raise RuntimeError(
                        "The circuit did not return a work qubit to zero. This is a bug in qgnn; "
                        "please report it."
                    )
                if index < self.num_nodes:
                    column[index] = self.alpha * amplitude
        return block if self.matrix.dtype.kind == "c" else block.real

    def draw(self) -> "Figure":
        """Return a Matplotlib figure with a line for each register and a box for each stage."""
        return self._program().draw()

    def save(self, path: PathLike) -> None:
        """Write the encoding, with any ``front``, to a file that :func:`load_encoding` reads.

        The file is a versioned NumPy archive of plain arrays, and holds no pickle.

        Args:
            path: The file to write. No suffix is added to its name.
        """
        arrays = self._stored()
        for index, member in enumerate(self.front or ()):
            arrays |= {f"front.{index}.{name}": value for name, value in member._stored().items()}
        write_archive(path, arrays)

    @cached_property
    def _resources(self) -> Resources:
        return self._program().resources()

    def _stored(self) -> dict[str, Any]:
        entries = self.matrix.tocoo()
        return {
            "method": self.method,
            "size": self.num_nodes,
            "rows": entries.row,
            "columns": entries.col,
            "values": entries.data,
            **self._arrays(),
        }

    @abstractmethod
    def _encoded_matrix(self) -> sp.csr_array: ...

    @abstractmethod
    def _arrays(self) -> dict[str, Any]:
        """Return what must be stored beside the matrix."""
