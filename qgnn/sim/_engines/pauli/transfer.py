"""The Pauli transfer matrix of each gate and error, which maps the coefficients of its wires.

A rotation's unitary is linear in sin φ and cos φ, with φ = ωθ. Its transfer matrix is quadratic in
those, and so is a sum of constant matrices times 1, sin φ, cos φ, sin 2φ and cos 2φ. Only the last
two appear for a plain rotation, which rotates pairs of coefficients in their plane.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag

from qgnn._support.autograd import lasting
from qgnn.sim._description.gate_errors import Relaxation
from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.row_circuit import Wiring
from qgnn.sim._engines.pauli.basis import transfer_matrix
from qgnn.sim._engines.pauli.weights import ONE, Entry, Matrix, Weights

# The multiple of φ and the phase in each sine. The first is the constant 1.
_HARMONICS = (0, math.pi / 2), (1, 0.0), (1, math.pi / 2), (2, 0.0), (2, math.pi / 2)
# A wider gate's transfer matrix takes longer to apply than the gate does on a density matrix.
_WIDEST_NAMED, _WIDEST_MATRIX = 4, 2


class Sine(NamedTuple):
    """The weight sin(factor·angle + phase), for the angle in one column of a circuit's tables."""

    is_by_row: bool
    column: int
    factor: float
    phase: float


class Trained(NamedTuple):
    """The weight that is this entry of a call's trained rates and transfer matrices."""

    index_in_call: int


# A constant channel is its Kraus operators' bytes. A trained one is where its entries start.
Channel = bytes | int


def is_narrow(gate: Gate) -> bool:
    return len(gate.wires) <= (_WIDEST_MATRIX if gate.takes_matrix else _WIDEST_NAMED)


class Transfers:
    """Makes the matrices of one circuit, in terms of its ``weights``."""

    def __init__(self, wiring: Wiring, channels: tuple[Channel, ...]) -> None:
        self.weights, self._wiring = Weights(), wiring
        self._values = list(_values_of(wiring, channels))

    def of_gate(self, number: int) -> Matrix:
        gate, value = self._wiring.gates[number], self._values[number]
        size = 4 ** len(gate.wires)
        if gate.n_angles:
            return self._of_rotation(gate, value)
        if isinstance(value, int):
            places = enumerate(np.ndindex(size, size), value)
            return Matrix(size, size, {at: self.weights.supplied(Trained(k)) for k, at in places})
        if isinstance(value, bytes):
            shape = -1, 2 ** len(gate.wires), 2 ** len(gate.wires)
            return Matrix.constant(_transfer(np.frombuffer(value, complex).reshape(shape)))
        return of_fixed_gate(gate.name, len(gate.controls))

    def depolarizing(self, kept: Any, n_wires: int) -> Matrix:
        """Every string but the identity shrinks."""
        entries = {(index, index): self._entry(kept) for index in range(1, 4**n_wires)}
        return Matrix(4**n_wires, 4**n_wires, {(0, 0): Entry(ONE), **entries})

    def relaxing(self, relaxation: Relaxation) -> Matrix:
        coherence, survival, decay = map(self._entry, relaxation)
        entries = {(0, 0): Entry(ONE), (1, 1): coherence, (2, 2): coherence, (3, 3): survival}
        return Matrix(4, 4, {**entries, (3, 0): decay} if decay.factor else entries)

    def _entry(self, rate: Trained | float) -> Entry:
        return self.weights.supplied(rate) if isinstance(rate, Trained) else Entry(ONE, rate)

    def _of_rotation(self, gate: Gate, slot: int) -> Matrix:
        wiring, size = self._wiring, 4 ** len(gate.wires)
        is_by_row, column = bool(wiring.is_by_row[slot]), int(wiring.columns[slot])
        frequency = float(wiring.factors[slot]) * gate.record.frequency

        def sine(multiple: int, phase: float) -> Entry:
            if column < 0 or not multiple:
                return Entry(ONE, math.sin(multiple * frequency + phase))
            return self.weights.supplied(
                Sine(is_by_row, column, multiple * frequency, phase), is_by_row
            )

        entries: dict[tuple[int, int], Entry] = {}
        for terms, places in _harmonics_of(gate.name, len(gate.controls)).items():
            pairs = ((Entry(ONE, factor), sine(*harmonic)) for harmonic, factor in terms)
            if (entry := self.weights.sum_of(pairs)) is not None:
                entries |= dict.fromkeys(places, entry)
        return Matrix(size, size, entries)


@cache
def of_fixed_gate(name: str, n_controls: int = 0) -> Matrix:
    record = RECORDS[name]
    assert record.matrix is not None
    kraus = record.matrix if record.is_channel else _under_controls(record.matrix, n_controls)
    return Matrix.constant(_transfer(kraus))


def _values_of(wiring: Wiring, channels: tuple[Channel, ...]) -> Iterator[Any]:
    """Yield the number of each gate's angle, or its channel, or None."""
    slot, remaining = 0, iter(channels)
    for gate in wiring.gates:
        yield slot if gate.n_angles else next(remaining) if gate.takes_matrix else None
        slot += gate.n_angles


@cache
def _harmonics_of(name: str, n_controls: int) -> dict[tuple[Any, ...], list[tuple[int, int]]]:
    """Return each sum of harmonics in a rotation's transfer matrix, with its places."""
    constant, with_sine, with_cosine = RECORDS[name].terms
    # As many samples as harmonics determine their factors.
    angles = np.linspace(0, 2 * np.pi, len(_HARMONICS), endpoint=False)
    unitaries = (constant + np.sin(a) * with_sine + np.cos(a) * with_cosine for a in angles)
    samples = np.array([_transfer(_under_controls(each, n_controls)) for each in unitaries])
    sines = np.array([np.sin(multiple * angles + phase) for multiple, phase in _HARMONICS]).T
    factors = np.tensordot(np.linalg.inv(sines), samples, 1).round(12)
    sums: dict[tuple[Any, ...], list[tuple[int, int]]] = {}
    for i, j in np.argwhere(factors.any(0)).tolist():
        terms = zip(_HARMONICS, factors[:, i, j].tolist(), strict=True)
        sums.setdefault(tuple(term for term in terms if term[1]), []).append((i, j))
    return sums


def _under_controls(unitary: np.ndarray, n_controls: int) -> np.ndarray:
    """Return the whole gate as the one Kraus operator of a channel."""
    return block_diag(np.eye(len(unitary) * (2**n_controls - 1)), unitary)[None]


def _transfer(kraus: np.ndarray) -> np.ndarray:
    with lasting():
        return transfer_matrix(torch.tensor(kraus, dtype=torch.complex128)).numpy()
