"""The circuit U(b)†·U(a), after which all wires are 0 with the probability |⟨ψ(b)|ψ(a)⟩|².

    |0…0⟩ ─ encode a ─ gates(a) ─ gates(b)† ─ (encode b)† ─ measure

A request encodes its own inputs, so only the encoding of b is written out here. Each row of angles
holds a's columns, b's columns, and the angles that undo the encoding of b.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qgnn._support.caches import cached
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._tree import are_smooth, load_with_gradient
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.row_circuit import RowCircuit, Wiring
from qgnn.sim._description.unroll import unroll


class OverlapCircuits:
    """Pairs up the rows of a ``circuit``, which start from the unit ``states`` if there are any.

    If ``is_followed``, autograd follows the simulation, also through the angles that undo a state.
    """

    def __init__(self, circuit: RowCircuit, states: Tensor | None, is_followed: bool) -> None:
        self._circuit, self._undoing = circuit, circuit.by_row
        encoded = None if states is None else (qubits_for(states.shape[1]), states.is_complex())
        self.wiring = _overlap_wiring(circuit.wiring, circuit.by_row.shape[1], encoded, is_followed)
        if states is not None:
            angles = _inverse_encoding(states if is_followed else states.detach()).angles
            self._undoing = torch.cat([circuit.by_row, angles.to(circuit.by_row)], 1)

    @property
    def n_columns(self) -> int:
        return self._circuit.by_row.shape[1] + self._undoing.shape[1]

    def between(self, applied: Tensor, undone: Tensor) -> RowCircuit:
        """Return one row for each pair of a row to apply and a row to undo."""
        circuit = self._circuit
        by_row = torch.cat([circuit.by_row[applied], self._undoing[undone]], 1)
        matrices = (*circuit.matrices, *(matrix.mH for matrix in reversed(circuit.matrices)))
        return RowCircuit(self.wiring, by_row, circuit.shared, matrices)


def _inverse_encoding(states: Tensor) -> Circuit:
    padded = pad_to(states, 2 ** qubits_for(states.shape[1]))
    return unroll(load_with_gradient(padded, are_smooth(states))).inverse()


@cached(16)
def _overlap_wiring(
    wiring: Wiring, n_columns: int, encoded: tuple[int, bool] | None, is_followed: bool
) -> Wiring:
    """``encoded`` is the number of wires that an encoding fills, and whether it has phases."""
    parts = [wiring, _inverse(wiring, n_columns)]
    if encoded is not None:
        (width, has_phases), n_wires = encoded, wiring.n_wires
        example = torch.ones(1, 2**width, dtype=torch.complex64 if has_phases else torch.float32)
        undoing = _inverse_encoding(example).on(range(n_wires - width, n_wires), n_wires)
        count = undoing.angles.shape[1]
        every, columns = np.ones(count, bool), 2 * n_columns + np.arange(count)
        parts.append(
            Wiring(n_wires, undoing.gates, every, columns, np.ones(count), every & is_followed)
        )
    return Wiring(
        wiring.n_wires,
        tuple(gate for part in parts for gate in part.gates),
        np.concatenate([part.is_by_row for part in parts]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.factors for part in parts]),
        np.concatenate([part.is_trained for part in parts]),
    )


def _inverse(wiring: Wiring, first_column: int) -> Wiring:
    """Return the inverse gates, whose rows' angles start at ``first_column``."""
    starts = np.cumsum([0, *(each.n_angles for each in wiring.gates)])
    gates: list[Gate] = []
    slots: list[int] = []
    for written in reversed(_written_gates(wiring.gates)):
        # A general rotation stays one gate: any phase on its control, and then three rotations.
        order = [*written[:-3], *reversed(written[-3:])]
        for index in order:
            undone, is_part = wiring.gates[index].inverse, index != order[-1]
            gates.append(undone if undone.is_part == is_part else replace(undone, is_part=is_part))
            slots += range(starts[index], starts[index + 1])
    is_by_row = wiring.is_by_row[slots]
    columns = wiring.columns[slots] + first_column * is_by_row
    factors, is_trained = -wiring.factors[slots], wiring.is_trained[slots]
    return Wiring(wiring.n_wires, tuple(gates), is_by_row, columns, factors, is_trained)


def _written_gates(gates: tuple[Gate, ...]) -> list[range]:
    """Return the indices of the parts of each gate that the user wrote."""
    ends = [index + 1 for index, each in enumerate(gates) if not each.is_part]
    return [range(start, end) for start, end in zip([0, *ends], ends, strict=False)]
