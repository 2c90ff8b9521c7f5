"""Cut a circuit without gate noise into the light cones of its observables.

An observable is followed backwards through the gates. A gate is in its cone unless the two are
known to commute, and that is decided wire by wire: most gates commute with one Pauli on each of
their wires, and so with anything that does the same. A layer of commuting gates therefore widens a
cone by one step, in whatever order its gates are written.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._description.gates import Gate
from qgnn.sim._description.row_circuit import RowCircuit, Wiring
from qgnn.sim._engines.grouping import Group, bits_in, cheapest_groups
from qgnn.sim._engines.rows.readings import Pauli, Reading

# Stands for the Pauli of a gate that commutes with none.
_NONE = "-"


class Cone(NamedTuple):
    """The gates that some observables depend on, as a circuit on their wires alone.

    A cone that is the whole circuit lists neither columns nor matrices.

    Attributes:
        wiring: It takes its angles from the whole circuit's tables.
        columns: The places of its values in the whole reading.
        matrices: The numbers of the whole circuit's matrices that it takes.
        is_encoded: Whether it holds the wires that start in a given state.
    """

    wiring: Wiring
    reading: Reading
    columns: tuple[int, ...]
    matrices: tuple[int, ...]
    is_encoded: bool

    @classmethod
    def whole(cls, wiring: Wiring, reading: Reading) -> "Cone":
        return cls(wiring, reading, (), (), True)

    def of(self, circuit: RowCircuit, starts: Tensor | None) -> tuple[RowCircuit, Tensor | None]:
        if self.wiring is circuit.wiring:
            return circuit, starts
        matrices = tuple(circuit.matrices[number] for number in self.matrices)
        part = RowCircuit(self.wiring, circuit.by_row, circuit.shared, matrices)
        return part, starts if self.is_encoded else None


def light_cones(
    wiring: Wiring, n_encoded: int, reading: Reading, cost: Callable[[int], float]
) -> list[Cone]:
    """Return cones that together give the reading, grouped by the ``cost`` of each width.

    The last ``n_encoded`` wires may start entangled, so a cone holds all of them or none.
    """
    if reading.is_state:
        return [Cone.whole(wiring, reading)]
    observables = reading.paulis or (tuple((wire, "Z") for wire in reading.wires),)
    by_gate, needs = _followed_back(wiring, observables)
    encoded = set(range(wiring.n_wires - n_encoded, wiring.n_wires))
    needs = [wires | encoded if wires & encoded else wires for wires in needs]
    groups = cheapest_groups(needs, cost)
    if len(groups[0].wires) == wiring.n_wires:
        return [Cone.whole(wiring, reading)]
    cutter = _Cutter(wiring, reading, by_gate)
    return [cutter.cone(group, not encoded.isdisjoint(group.wires)) for group in groups]


def joined(cones: Sequence[Cone], values: Sequence[Tensor]) -> Tensor:
    """Return the whole reading's values, given those of each cone."""
    if len(cones) == 1:
        return values[0]
    order = np.argsort([column for cone in cones for column in cone.columns])
    return torch.cat([*values], 1).index_select(1, torch.tensor(order, device=values[0].device))


def _followed_back(
    wiring: Wiring, observables: Sequence[Pauli]
) -> tuple[list[int], list[set[int]]]:
    """Return for each gate the observables that it affects, as bits, and the wires of each."""
    # For each wire and Pauli, the observables that may not commute with it there.
    clashes = [dict.fromkeys(("X", "Y", "Z", _NONE), 0) for _ in range(wiring.n_wires)]

    def act(wire: int, letter: str, which: int) -> None:
        for other in clashes[wire]:
            if other != letter or letter == _NONE:
                clashes[wire][other] |= which

    for number, pauli in enumerate(observables):
        # The identity gets a wire too, since a circuit needs one.
        for wire, letter in pauli or ((0, "Z"),):
            act(wire, letter, 1 << number)
    by_gate = []
    for gate in reversed(wiring.gates):
        letters = "Z" * len(gate.controls) + (gate.record.paulis or _NONE * len(gate.targets))
        felt = [clashes[wire][letter] for wire, letter in zip(gate.wires, letters, strict=True)]
        by_gate.append(affected := reduce(or_, felt, 0))
        # A controlled Pauli changes an observable only on the other wires, apart from a sign.
        is_pauli = gate.name in ("x", "y", "z")
        for place, (wire, letter) in enumerate(zip(gate.wires, letters, strict=True)):
            elsewhere = reduce(or_, felt[:place] + felt[place + 1 :], 0)
            act(wire, letter, elsewhere if is_pauli else affected)
    # An observable needs every wire of the gates that affect it.
    needs: list[set[int]] = [set() for _ in observables]
    for gate, affected in zip(reversed(wiring.gates), by_gate, strict=True):
        for wire in gate.wires:
            clashes[wire][_NONE] |= affected
    for wire, by_letter in enumerate(clashes):
        for number in bits_in(by_letter[_NONE]):
            needs[number].add(wire)
    return by_gate[::-1], needs


class _Cutter:
    """Makes the cones of one circuit. They share equal gates, and so the plans that those key."""

    def __init__(self, wiring: Wiring, reading: Reading, by_gate: Sequence[int]) -> None:
        self._wiring, self._reading, self._by_gate = wiring, reading, by_gate
        self._angles = np.array([each.n_angles for each in wiring.gates], int)
        self._takes_matrix = np.array([each.takes_matrix for each in wiring.gates], bool)
        self._gates: dict[tuple, Gate] = {}

    def cone(self, group: Group, is_encoded: bool) -> Cone:
        whole, members = self._wiring, sum(1 << number for number in group.members)
        place = {wire: number for number, wire in enumerate(group.wires)}
        kept = np.array([bool(affected & members) for affected in self._by_gate], bool)
        slots = kept.repeat(self._angles)
        wiring = Wiring(
            len(place),
            tuple(self._moved(whole.gates[number], place) for number in np.flatnonzero(kept)),
            whole.is_by_row[slots],
            whole.columns[slots],
            whole.factors[slots],
            whole.is_trained[slots],
        )
        paulis = [self._reading.paulis[k] for k in group.members] if self._reading.paulis else []
        reading = Reading(
            tuple(tuple((place[wire], letter) for wire, letter in pauli) for pauli in paulis),
            tuple(place[wire] for wire in self._reading.wires),
        )
        matrices = tuple(np.flatnonzero(kept[self._takes_matrix]).tolist())
        return Cone(wiring, reading, group.members, matrices, is_encoded)

    def _moved(self, gate: Gate, place: dict[int, int]) -> Gate:
        targets, controls = (
            tuple(map(place.__getitem__, w)) for w in (gate.targets, gate.controls)
        )
        key = gate.name, targets, controls, tuple(gate.patterns), gate.is_part
        if key not in self._gates:
            self._gates[key] = replace(gate, targets=targets, controls=controls)
        return self._gates[key]
