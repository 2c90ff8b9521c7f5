"""Run a Qiskit circuit on any number of wires, by keeping only the amplitudes that are not zero."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate

from qgnn._support.memory import require_memory

# The rounding error left by a rotation and its inverse is smaller than this.
_ROUNDING = 1e-14
_FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])

# A one-qubit matrix, its qubit, and the qubits that control it with the bit that each must hold.
_Step = tuple[np.ndarray, int, Sequence[tuple[int, int]]]


def simulate_sparse(
    circuit: QuantumCircuit, starts: Sequence[int] = (0,)
) -> list[dict[int, complex]]:
    """Apply every gate of ``circuit`` to each of the basis states ``starts``.

    Time and memory grow with the amplitudes that are not zero, and not with the qubits. States are
    numbered as in Qiskit, with qubit 0 the least significant bit.

    >>> circuit = QuantumCircuit(200)
    >>> _ = circuit.h(0), circuit.cx(0, 199)
    >>> sorted(simulate_sparse(circuit)[0]) == [0, 1 + 2**199]
    True
    """
    if not isinstance(circuit, QuantumCircuit) or circuit.parameters:
        raise ValueError("circuit must be a Qiskit QuantumCircuit whose parameters are all bound.")
    if not all(
        isinstance(start, Integral) and 0 <= int(start) < 2**circuit.num_qubits for start in starts
    ):
        raise ValueError(f"starts must be whole numbers from 0 to 2^{circuit.num_qubits} - 1.")
    state, phases = _Terms(circuit.num_qubits, [int(start) for start in starts]), list[float]()
    for step in _steps(circuit, range(circuit.num_qubits), phases):
        state.apply(*step)
    return state.by_start(np.exp(1j * sum(phases)))


class _Terms:
    """Basis states as the columns of ``bits``, each with an amplitude and the start it came from.

    Gates in a row on one qubit are gathered in ``pair``, its two amplitudes for each term, since
    most such sequences end with one of the two at zero again.
    """

    def __init__(self, n_qubits: int, starts: list[int]) -> None:
        rows = [[start >> qubit & 1 for start in starts] for qubit in range(n_qubits)]
        self._bits = np.array(rows, dtype=bool).reshape(n_qubits, len(starts))
        self._amplitudes, self._owners = np.ones(len(starts)), np.arange(len(starts))
        self._count, self._open, self._pair = len(starts), -1, np.zeros((2, 0))

    def apply(self, matrix: np.ndarray, target: int, controls: Sequence[tuple[int, int]]) -> None:
        if target != self._open:
            self._close()
        where: np.ndarray | bool = True
        for qubit, bit in controls:
            matches = self._bits[qubit] if bit else ~self._bits[qubit]
            where = matches if where is True else where & matches
        if matrix is _FLIP and self._open < 0:
            self._bits[target] ^= where
            return
        if self._open < 0:
            ones = self._amplitudes * self._bits[target]
            self._open, self._pair = target, np.array([self._amplitudes - ones, ones])
        changed = self._pair[::-1] if matrix is _FLIP else matrix @ self._pair
        self._pair = changed if where is True else np.where(where, changed, self._pair)

    def by_start(self, phase: complex) -> list[dict[int, complex]]:
        self._close()
        states: list[dict[int, complex]] = [{} for _ in range(self._count)]
        packed = np.packbits(self._bits, 0, "little").T
        for row, owner, amplitude in zip(packed, self._owners, self._amplitudes, strict=True):
            states[owner][int.from_bytes(row.tobytes(), "little")] = complex(phase * amplitude)
        return states

    def _close(self) -> None:
        if self._open < 0:
            return
        target, self._open = self._open, -1
        zero, one = np.abs(self._pair) > _ROUNDING
        self._bits[target], self._amplitudes = one, np.where(one, self._pair[1], self._pair[0])
        if (both := zero & one).any():
            self._branch(target, both)

    def _branch(self, target: int, both: np.ndarray) -> None:
        """Give each of these terms both values of ``target``, and add up those that then meet."""
        n_terms = len(both) + int(both.sum())
        what = f"A sparse state of {n_terms:,} amplitudes"
        require_memory(n_terms * (3 * len(self._bits) + 100), what, "Use fewer starts or qubits")
        bits, owners, pair = self._bits[:, both], self._owners[both], self._pair[:, both]
        names = np.vstack([np.packbits(bits, 0), owners.astype(">u4")[:, None].view(np.uint8).T])
        keys = np.ascontiguousarray(names.T).view(f"V{len(names)}")[:, 0]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        sums = np.zeros((len(first), 2), pair.dtype)
        np.add.at(sums, group, pair.T)
        term, value = np.nonzero(np.abs(sums) > _ROUNDING)
        new = bits[:, first[term]]
        new[target] = value
        self._bits = np.ascontiguousarray(np.hstack([self._bits.compress(~both, 1), new]))
        self._owners = np.append(self._owners[~both], owners[first[term]])
        self._amplitudes = np.append(self._amplitudes[~both], sums[term, value])


def _steps(circuit: QuantumCircuit, places: Sequence[int], phases: list[float]) -> Iterator[_Step]:
    """Yield controlled one-qubit gates; any other is taken from its definition."""
    place = dict(zip(circuit.qubits, places, strict=True))
    phases.append(float(circuit.global_phase))
    for step in circuit.data:
        name, qubits = step.name, [place[qubit] for qubit in step.qubits]
        if name in ("x", "cx"):
            yield _FLIP, qubits[-1], [(qubit, 1) for qubit in qubits[:-1]]
        elif name == "barrier":
            continue
        elif len(qubits) == 1 and (matrix := step.matrix) is not None:
            yield matrix if matrix.imag.any() else matrix.real, qubits[0], ()
        elif isinstance(gate := step.operation, ControlledGate) and _has_one_target(gate):
            controls = [(qubit, gate.ctrl_state >> i & 1) for i, qubit in enumerate(qubits[:-1])]
            is_flip = gate.base_gate.name == "x"
            yield _FLIP if is_flip else gate.base_gate.to_matrix(), qubits[-1], controls
        elif getattr(gate, "definition", None) is not None:
            yield from _steps(gate.definition, qubits, phases)
        else:
            raise ValueError(f"{name} is no gate. Remove measurements and resets from the circuit.")


def _has_one_target(gate: ControlledGate) -> bool:
    # CU has a phase of its own, which its base gate lacks.
    return gate.num_qubits == gate.num_ctrl_qubits + 1 and gate.name != "cu"
