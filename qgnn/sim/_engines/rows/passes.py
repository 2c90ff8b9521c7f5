"""Rewrite a circuit as few passes over the state, of which there are two kinds.

- A rotation of one wire, wherever some controls hold their values. Each run of one-qubit gates
  becomes one such pass, whose matrix is the product of its rotations about X, Y and Z.
- A phase on the basis states in which some parities of wires hold their values.

A CNOT needs no pass, since it only renumbers the amplitudes. The global phase is gathered in one
pass without conditions. That comes first, while the state has the fewest amplitudes.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.synthesis import OneQubitEulerDecomposer

from qgnn.sim._description.from_qiskit import elementary_gates
from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.gates import Gate
from qgnn.sim._engines.rows.readings import Reading

X, Y, Z = range(3)


class Angle(NamedTuple):
    """``factor`` times the circuit's angle number ``slot``, or without a slot a constant."""

    slot: int | None
    factor: float

    def times(self, factor: float) -> "Angle":
        return Angle(self.slot, self.factor * factor)


# exp(-i·angle·P), without the usual half.
Rotation = tuple[int, Angle]
# Wires whose parity must have this value.
Condition = tuple[tuple[int, ...], int]


class Pass(NamedTuple):
    """Without a ``target``, it is the phase exp(i·angle) for each of the ``rotations``."""

    target: int | None
    conditions: tuple[Condition, ...]
    rotations: list[Rotation]


class Cnot(NamedTuple):
    control: int
    target: int


def passes_of(gates: Sequence[Gate], matrices: Iterable[np.ndarray]) -> list[Pass | Cnot]:
    writer, slot, matrices = _Writer(), 0, iter(matrices)
    for gate in gates:
        angles = [Angle(slot + index, 1.0) for index in range(gate.n_angles)]
        writer.add(gate, angles, next(matrices) if gate.takes_matrix else None)
        slot += gate.n_angles
    writer.flush(*sorted(writer.waiting))
    # Many constants add up here, and a small angle loses no digits.
    writer.global_phase[None] %= math.tau
    phases = [(Z, Angle(slot, factor)) for slot, factor in writer.global_phase.items() if factor]
    return [Pass(None, (), phases), *writer.instructions] if phases else writer.instructions


def within_light_cone(instructions: Sequence[Pass | Cnot], reading: Reading) -> list[Pass | Cnot]:
    """Keep the instructions that affect the measurement, by following the observables backwards.

    They act on the wires in ``reached``, and by more than Z on those in ``flipped``. So a phase
    matters only on a flipped wire, and a rotation only on a reached one or under a flipped control.
    """
    if reading.is_state:
        return list(instructions)
    letters = [*((wire, "Z") for wire in reading.wires), *chain.from_iterable(reading.paulis)]
    reached = {wire for wire, _ in letters}
    flipped, kept = {wire for wire, letter in letters if letter != "Z"}, []
    for instruction in reversed(instructions):
        controls = (
            {instruction.control}
            if isinstance(instruction, Cnot)
            else set(_wires_in(instruction.conditions))
        )
        is_felt = not flipped.isdisjoint(controls)
        if not (is_felt or instruction.target in reached):
            continue
        kept.append(instruction)
        reached |= controls
        if instruction.target is not None and (is_felt or isinstance(instruction, Pass)):
            reached.add(instruction.target)
            flipped.add(instruction.target)
    return kept[::-1]


class _Writer:
    """One-qubit gates are ``waiting`` until a gate on several wires needs them done."""

    def __init__(self) -> None:
        self.instructions: list[Pass | Cnot] = []
        self.waiting: dict[int, list[Rotation]] = defaultdict(list)
        # The factor of each slot's angle.
        self.global_phase: dict[int | None, float] = defaultdict(float)

    def add(self, gate: Gate, angles: Sequence[Angle], matrix: np.ndarray | None = None) -> None:
        if matrix is None and len(gate.targets) > 1 and gate.name != "swap":
            matrix = gate.record.matrix
        if matrix is not None and len(gate.targets) > 1:
            for piece, value in elementary_gates(matrix, gate.targets):
                if piece is None:
                    self._phase((), Angle(None, value))
                elif piece.takes_matrix:
                    self.add(piece, [], value)
                else:
                    self.add(piece, [Angle(None, value)] if piece.n_angles else [])
            return
        for index, pattern in enumerate(gate.patterns):
            controls = _conditions(gate.controls, int(pattern)) if gate.controls else ()
            self._add_one(gate, controls, angles[index] if angles else Angle(None, 0), matrix)

    def flush(self, *wires: int) -> None:
        for wire in wires:
            rotations = self.waiting.pop(wire, None)
            if rotations and all(axis == Z for axis, _ in rotations):
                # Up to a global phase, RZ changes only half of the amplitudes.
                phases = [(Z, angle.times(2)) for _, angle in rotations]
                self.instructions.append(Pass(None, (((wire,), 1),), phases))
                for _, angle in rotations:
                    self._phase((), angle.times(-1))
            elif rotations:
                self.instructions.append(Pass(wire, (), rotations))

    def _add_one(
        self, gate: Gate, controls: tuple[Condition, ...], angle: Angle, matrix: np.ndarray | None
    ) -> None:
        record, targets = gate.record, gate.targets
        if not targets:
            self._phase(controls, Angle(None, math.pi))
        elif gate.name == "swap":
            self._cnot(*targets)
            self._flip(targets[0], (*controls, (targets[1:], 1)))
            self._cnot(*targets)
        elif len(targets) == 2:
            self._pauli_pair(record.paulis, targets, controls, angle)
        elif gate.name == "x":
            self._flip(targets[0], controls)
        elif record.phase is not None:
            self._phase((*controls, (targets, 1)), Angle(None, record.phase))
        elif record.is_phase_shift and not (gate.is_part or self._continues(targets[0], controls)):
            self._phase((*controls, (targets, 1)), angle)
        elif record.n_angles:
            if record.is_phase_shift:
                self._phase(controls, angle.times(0.5))
            self._rotate(targets[0], controls, [("XYZ".index(record.paulis), angle.times(0.5))])
        else:
            self._fixed(targets[0], controls, record.terms[0] if matrix is None else matrix)

    def _pauli_pair(
        self, letters: str, wires: tuple[int, ...], controls: tuple[Condition, ...], angle: Angle
    ) -> None:
        """Rotate each wire's Pauli into Z. RZZ is then a phase where the parity is odd."""
        changes = [
            (wire, Y if letter == "X" else X, -1 if letter == "X" else 1)
            for wire, letter in zip(wires, letters, strict=True)
            if letter != "Z"
        ]
        for wire, axis, sign in changes:
            self._rotate(wire, (), [(axis, Angle(None, sign * math.pi / 4))])
        self._phase(controls, angle.times(-0.5))
        self._phase((*controls, (wires, 1)), angle)
        for wire, axis, sign in changes:
            self._rotate(wire, (), [(axis, Angle(None, -sign * math.pi / 4))])

    def _flip(self, target: int, controls: tuple[Condition, ...]) -> None:
        if len(controls) == 1 and controls[0][1]:
            self._cnot(controls[0][0][0], target)
        else:
            self._fixed(target, controls, RECORDS["x"].terms[0])

    def _cnot(self, control: int, target: int) -> None:
        self._settle([control])
        self.flush(target)
        self.instructions.append(Cnot(control, target))

    def _fixed(self, target: int, controls: tuple[Condition, ...], matrix: np.ndarray) -> None:
        tilt, last, first, phase = OneQubitEulerDecomposer("ZYZ").angles_and_phase(matrix + 0j)
        euler = (Z, first), (Y, tilt), (Z, last)
        if phase:
            self._phase(controls, Angle(None, phase))
        self._rotate(target, controls, [(axis, Angle(None, v / 2)) for axis, v in euler if v])

    def _rotate(
        self, target: int, controls: tuple[Condition, ...], rotations: list[Rotation]
    ) -> None:
        if not controls:
            earlier = self.waiting[target]
            for axis, angle in rotations:
                # Changes of basis between two gates on a pair often undo each other.
                if angle.slot is None and earlier[-1:] == [(axis, angle.times(-1))]:
                    earlier.pop()
                else:
                    earlier.append((axis, angle))
        elif self._continues(target, controls):
            self.instructions[-1].rotations.extend(rotations)  # type: ignore[union-attr]
        elif rotations:
            self._settle(_wires_in(controls))
            if len(controls) == 1 and not self._is_diagonal(target):
                # The waiting gates join this pass, and get a pass of their own on the other half.
                ((wires, bit),), earlier = controls, self.waiting.pop(target)
                self.instructions.append(Pass(target, ((wires, 1 - bit),), earlier))
                rotations = earlier + rotations
            self.flush(target)
            self.instructions.append(Pass(target, controls, rotations))

    def _phase(self, conditions: tuple[Condition, ...], angle: Angle) -> None:
        if not conditions:
            self.global_phase[angle.slot] += angle.factor
        elif len(conditions) == 1 and len(conditions[0][0]) == 1:
            (((wire,), bit),) = conditions
            self._rotate(wire, (), [(Z, angle.times(0.5 if bit else -0.5))])
            self._phase((), angle.times(0.5))
        else:
            self._settle(_wires_in(conditions))
            self.instructions.append(Pass(None, conditions, [(Z, angle)]))

    def _continues(self, target: int, controls: tuple[Condition, ...]) -> bool:
        """Whether the last pass has this target and these controls, with no gate since."""
        last = self.instructions[-1] if self.instructions else None
        is_same = isinstance(last, Pass) and last[:2] == (target, controls)
        is_clear = not self.waiting.get(target) and all(map(self._is_diagonal, _wires_in(controls)))
        return is_same and is_clear

    def _settle(self, controls: Iterable[int]) -> None:
        """Rotations about Z commute with a control, and so may wait for the next run of gates."""
        self.flush(*(wire for wire in controls if not self._is_diagonal(wire)))

    def _is_diagonal(self, wire: int) -> bool:
        return all(axis == Z for axis, _ in self.waiting.get(wire, ()))


def _conditions(controls: tuple[int, ...], pattern: int) -> tuple[Condition, ...]:
    return tuple(((wire,), pattern >> len(controls) - k & 1) for k, wire in enumerate(controls, 1))


def _wires_in(conditions: Iterable[Condition]) -> Iterator[int]:
    return (wire for wires, _ in conditions for wire in wires)
