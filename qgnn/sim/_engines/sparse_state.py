"""Run a Qiskit circuit on any number of wires, by keeping only the amplitudes that are not zero."""

import math
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qgnn._support.memory import require_memory
from qgnn.sim._description.from_qiskit import Controls, controls_of, one_target_gates
from qgnn.sim._description.gates import Gate

# The rounding error left by a rotation and its inverse is smaller than this.
_ROUNDING = 1e-14
_FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])


def simulate_sparse(
    circuit: QuantumCircuit, starts: Sequence[int] = (0,)
) -> list[dict[int, complex]]:
    """Apply a Qiskit circuit to basis states, storing only the nonzero amplitudes.

    Time and memory grow with the number of nonzero amplitudes, and not exponentially with the
    qubits. This suits wide circuits of mostly reversible logic, such as block encodings. Basis
    states are numbered as in Qiskit, where qubit 0 is the least significant bit.

    Args:
        circuit: A circuit without measurements or resets, whose parameters are all bound.
        starts: The numbers of the basis states to start from. Each is simulated separately.

    Returns:
        The final state for each start, as a dict from a basis state's number to its amplitude.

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
    state, phase = _Terms(circuit.num_qubits, [int(start) for start in starts]), 0.0
    for gate, value in one_target_gates(circuit):
        if gate is None:
            phase += float(value)
        else:
            terms, target, controls = _action(gate)
            state.apply(_matrix(gate, terms, value), target, controls)
    return state.by_start(np.exp(1j * phase))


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

    def apply(self, matrix: np.ndarray, target: int, controls: Controls) -> None:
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


@lru_cache(maxsize=2**16)
def _action(gate: Gate) -> tuple[np.ndarray, int, Controls]:
    """Return the terms of a gate's matrix, unless it takes one, with its target and controls."""
    terms = _FLIP if gate.takes_matrix else gate.record.terms
    return terms if terms.imag.any() else terms.real, gate.targets[0], controls_of(gate)


def _matrix(gate: Gate, terms: np.ndarray, value: Any) -> np.ndarray:
    if gate.takes_matrix:
        return value if value.imag.any() else value.real
    if gate.name == "x":
        return _FLIP
    if not gate.n_angles:
        return terms[0]
    phase = gate.record.frequency * float(value)
    return terms[0] + math.sin(phase) * terms[1] + math.cos(phase) * terms[2]
