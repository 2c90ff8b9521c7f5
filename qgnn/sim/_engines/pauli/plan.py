"""From a circuit, its errors and what is measured to the passes over its Pauli coefficients.

A state holds only the wires that are in use, each as one axis. A pass moves its wires' axes to the
end, and drops any that it has traced out.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn.sim._description.gate_errors import Errors, GateError
from qgnn.sim._description.gate_set import TO_Z
from qgnn.sim._description.gates import gate
from qgnn.sim._description.row_circuit import Wiring
from qgnn.sim._engines.pauli.passes import Pass, passes_of
from qgnn.sim._engines.pauli.schedule import Schedule, halved_groups, schedule_of
from qgnn.sim._engines.pauli.transfer import Channel, Sine, Trained, Transfers, of_fixed_gate
from qgnn.sim._engines.pauli.weights import Matrix
from qgnn.sim._engines.rows.readings import Pauli, Reading

# The probabilities of 0 and 1 are (⟨I⟩ ± ⟨Z⟩)/2.
_OUTCOMES = Matrix.constant(np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]]))


class Task(NamedTuple):
    """All that a plan depends on.

    Attributes:
        wiring: The gates, which must be unrolled and narrow.
        n_given: How many of the last wires start in a given state.
        reading: What to measure. None keeps every coefficient.
        backwards: Whether observables go from the end of the circuit to its start.
    """

    wiring: Wiring
    channels: tuple[Channel, ...]
    errors: Errors
    n_given: int
    reading: Reading | None
    backwards: bool = False

    @property
    def given(self) -> tuple[int, ...]:
        return tuple(range(self.wiring.n_wires - self.n_given, self.wiring.n_wires))


class Move(NamedTuple):
    """One pass. ``axes`` are its wires' places in the state before it, whose shape is ``shape``."""

    matrix: Matrix
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def size_after(self) -> int:
        return prod(self.shape) // self.matrix.n_columns * self.matrix.n_rows


class Plan:
    """The arithmetic of one task.

    Attributes:
        sizes: The coefficients of the first state, and of the state after each of the ``moves``.
        by_row, shared, trained: What each weight is that a call supplies.
    """

    def __init__(self, task: Task) -> None:
        transfers = Transfers(task.wiring, task.channels)
        self._task, self._letters = task, _letters_of(task.reading)
        steps = list(_steps(task, transfers, _schedule(task).gates))
        if task.backwards:
            steps = [(wires, matrix.transposed()) for wires, matrix in reversed(steps)]
        self.weights = transfers.weights
        passes = passes_of(steps, task.given, self._endings(transfers), self.weights)
        self._final = dict.fromkeys(task.given, 4)
        self.moves = [_moved(self._final, each) for each in passes]
        self.sizes = [4**task.n_given, *(move.size_after for move in self.moves)]
        sines = [key for key in self.weights.given if isinstance(key, Sine)]
        self.by_row = [sine for sine in sines if sine.is_by_row]
        self.shared = [sine for sine in sines if not sine.is_by_row]
        self.trained = [key for key in self.weights.given if isinstance(key, Trained)]

    @cached_property
    def places(self) -> np.ndarray:
        """Each weight's place in a table that has 1, the shared, the rows' and the derived ones."""
        given = [self.weights.given[key] for key in (*self.shared, *self.trained, *self.by_row)]
        derived = np.flatnonzero(self.weights.depths)
        return np.argsort(np.concatenate([[0], given, derived]))

    @cached_property
    def picks(self) -> np.ndarray:
        """The place in the final state of each value that is wanted."""
        reading, sizes = self._task.reading, list(self._final.values())
        strides = {wire: prod(sizes[axis + 1 :]) for axis, wire in enumerate(self._final)}
        if reading is not None and reading.paulis:
            return np.array([self._place_of(pauli, strides) for pauli in reading.paulis])
        wires = sorted(self._final) if reading is None else reading.wires
        order = [list(self._final).index(wire) for wire in wires]
        return np.arange(prod(sizes)).reshape(sizes).transpose(order).ravel()

    def _place_of(self, pauli: Pauli, strides: dict[int, int]) -> int:
        letters = dict(pauli)
        return sum(s * self._letters[w].index(letters.get(w, "I")) for w, s in strides.items())

    def _endings(self, transfers: Transfers) -> dict[int, Matrix]:
        task = self._task
        if task.reading is None:
            return dict.fromkeys(range(task.wiring.n_wires), Matrix.identity(4))
        endings = dict.fromkeys(task.reading.wires, _OUTCOMES)
        for wire, letters in self._letters.items():
            rows = [_measured(letter, wire, task.errors, transfers) for letter in letters]
            entries = {(i, j): e for i, row in enumerate(rows) for (_, j), e in row.entries.items()}
            endings[wire] = Matrix(2 ** _bits_for(letters), 4, entries)
        return endings


@cached(MANY_CIRCUITS)
def plan_of(task: Task) -> Plan:
    return Plan(task)


@cached(MANY_CIRCUITS)
def groups_of(task: Task) -> list[list[int]]:
    """Return the numbers of the Pauli strings in each run. A run holds only their light cone."""
    assert task.reading is not None
    paulis = task.reading.paulis

    def work_of(numbers: Sequence[int]) -> float:
        return _schedule(task._replace(reading=Reading(tuple(paulis[n] for n in numbers)))).work

    neighbours_first = sorted(range(len(paulis)), key=paulis.__getitem__)
    return [sorted(group) for group in halved_groups(neighbours_first, work_of)]


def _schedule(task: Task) -> Schedule:
    if task.reading is None:
        kept_bits = dict.fromkeys(range(task.wiring.n_wires), 2)
    else:
        kept_bits = {wire: _bits_for(each) for wire, each in _letters_of(task.reading).items()}
        kept_bits |= dict.fromkeys(task.reading.wires, 1)
    return schedule_of([each.wires for each in task.wiring.gates], task.given, kept_bits)


def _letters_of(reading: Reading | None) -> dict[int, list[str]]:
    """Return the letters that the strings have on each wire, with I if any leaves it out."""
    paulis, found = reading.paulis if reading else (), dict[int, list[str]]()
    for pauli in paulis:
        for wire, letter in pauli:
            found.setdefault(wire, []).append(letter)
    return {w: sorted({*on, "I"} if len(on) < len(paulis) else set(on)) for w, on in found.items()}


def _bits_for(letters: Sequence[str]) -> int:
    return (len(letters) - 1).bit_length()


def _steps(
    task: Task, transfers: Transfers, order: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], Matrix]]:
    errors = list(task.errors.after_each(task.wiring.gates))
    for number in order:
        wires = task.wiring.gates[number].wires
        yield from _with_error(wires, transfers.of_gate(number), errors[number], transfers)


def _with_error(
    wires: tuple[int, ...], matrix: Matrix, error: GateError, transfers: Transfers
) -> Iterator[tuple[tuple[int, ...], Matrix]]:
    if error.kept != 1:
        matrix = transfers.weights.product(transfers.depolarizing(error.kept, len(wires)), matrix)
    yield wires, matrix
    for wire, relaxation in zip(wires, error.relaxations, strict=False):
        yield (wire,), transfers.relaxing(relaxation)


def _measured(letter: str, wire: int, errors: Errors, transfers: Transfers) -> Matrix:
    """Return the row that gives a letter's value. Its change of basis is noisy like any gate."""
    gates = [gate(name, wire) for name in TO_Z.get(letter, ())]
    row = Matrix.constant(np.eye(4)[[0 if letter == "I" else 3]])
    steps = [
        matrix
        for each, error in zip(gates, errors.after_each(gates), strict=True)
        for _, matrix in _with_error((wire,), of_fixed_gate(each.name), error, transfers)
    ]
    for matrix in reversed(steps):
        row = transfers.weights.product(row, matrix)
    return row


def _moved(sizes: dict[int, int], step: Pass) -> Move:
    """Change ``sizes``, which holds each axis's wire and size, as the pass does."""
    held = list(sizes)
    axes = tuple(held.index(wire) for wire in step.wires if wire in sizes)
    move = Move(step.matrix, tuple(sizes.values()), axes)
    for wire, size in zip(step.wires, step.sizes, strict=True):
        sizes.pop(wire, None)
        if size > 1:
            sizes[wire] = size
    return move
