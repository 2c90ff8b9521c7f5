"""What a circuit costs, counted from its description without unrolling it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qgnn.circuits._qiskit_gates import plain_cost
from qgnn.circuits._work.blocks import Block
from qgnn.circuits._work.kernels import schedule
from qgnn.circuits._work.tape import AND
from qgnn.sim._description.circuit import Repeat
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.unroll import flip_masks, masked_wires, pattern_body, tour, unrolled_size

# Work qubits are fewer than twice the bits of a key.
_MOST_WORK_QUBITS = 128


@dataclass(frozen=True)
class Resources:
    """The size of a circuit, which is the cost of one shot of it.

    The ``resources()`` method of a layer or a block encoding returns this. The counts are those of
    the circuit that its ``to_qiskit()`` exports, but that circuit need not be built to count them.

    Attributes:
        qubits: The number of qubits.
        gates: The number of gates, as Qiskit's ``size()`` gives it. A multi-controlled gate counts
            as one.
        two_qubit_gates: The number of two-qubit gates after every wider gate is decomposed without
            ancillas, as in ``to_qiskit(decompose=True)``. The count assumes that any two qubits can
            interact, so routing on a device may add more.
        depth: The number of layers of gates, as Qiskit's ``depth()`` gives it.
        alpha: The subnormalisation α of a block encoding. When post-selection succeeds, the circuit
            has applied the encoded matrix divided by α. It is 1 for a circuit that encodes no
            matrix.
    """

    qubits: int
    gates: int
    two_qubit_gates: int
    depth: int
    alpha: float = 1.0


class Tally(NamedTuple):
    """Counts that add up over a circuit's gates, and the work qubits that the widest one needs.

    ``joint`` counts the exported gates on two or more qubits. An AND and its undoing count as one
    Toffoli each. ``rotations`` counts rotations by arbitrary angles; a matrix adds one for each of
    its parameters.
    """

    gates: int = 0
    joint: int = 0
    two_qubit: int = 0
    toffolis: int = 0
    rotations: int = 0
    matrices: int = 0
    work: int = 0


def tally(gates: Iterable[Gate]) -> Tally:
    sums, work = [0] * (len(Tally._fields) - 1), 0
    for gate in gates:
        *counts, gate_work = _tally_of(gate)
        sums, work = [a + b for a, b in zip(sums, counts, strict=True)], max(work, gate_work)
    return Tally(*sums, work)  # type: ignore[call-arg]


def depth(gates: Iterable[Gate], n_wires: int) -> int:
    busy_until = [0] * (n_wires + _MOST_WORK_QUBITS)
    _schedule(busy_until, gates, n_wires)
    return max(busy_until)


def _tally_of(gate: Gate) -> Tally:
    if isinstance(gate, Repeat):
        *once, work = tally(gate.body)
        return Tally(*(gate.count * amount for amount in once), work)  # type: ignore[call-arg]
    if isinstance(gate, Block):
        (kinds, work), cnots = gate.table.census, gate.two_qubit_gates
        return Tally(gate.size, cnots, cnots, int(kinds[AND]), gate.rotations, 0, work)
    if gate.is_part:
        return Tally(rotations=1)
    size, two_qubit = unrolled_size(gate), plain_cost(gate)
    if gate.is_multiplexer:
        return Tally(size, two_qubit, two_qubit, 0, size - two_qubit)
    if gate.takes_matrix:
        return Tally(1, int(len(gate.wires) > 1), two_qubit, 0, 4 ** len(gate.wires) - 1, 1)
    body, count = pattern_body(gate), len(gate.patterns)
    joint = sum(len(piece.wires) > 1 for piece in body)
    # With clean ancillas, a gate on w wires takes 2w - 5 Toffolis, or one more if it has an angle.
    toffolis = sum(
        max(0, 2 * len(piece.wires) - 5 + piece.n_angles) for piece in body if len(piece.wires) > 2
    )
    rotations = sum(_rotations_in(piece) for piece in body if piece.n_angles)
    return Tally(size, joint * count, two_qubit, toffolis * count, rotations * count)


def _rotations_in(rotation: Gate) -> int:
    """Controls split a rotation into two halves, and a phase shift adds one on the controls."""
    if not rotation.controls:
        return 1
    return 3 if rotation.record.is_phase_shift else 2


def _schedule(busy_until: list[int], gates: Iterable[Gate], n_wires: int) -> None:
    for gate in gates:
        if isinstance(gate, Repeat):
            _schedule_repeat(busy_until, gate, n_wires)
        elif isinstance(gate, Block):
            _schedule_block(busy_until, gate, n_wires)
        elif gate.path is not None:
            _schedule_path(busy_until, gate)
        elif gate.is_multiplexer:
            _schedule_multiplexer(busy_until, gate)
        elif not gate.is_part:
            _schedule_patterns(busy_until, gate)


def _schedule_repeat(busy_until: list[int], gate: Repeat, n_wires: int) -> None:
    """Once one round delays all of its wires equally, every later round does too."""
    for done in range(1, gate.count + 1):
        before = busy_until.copy()
        _schedule(busy_until, gate.body, n_wires)
        delays = [now - then for now, then in zip(busy_until, before, strict=True)]
        if len(set(delays) - {0}) <= 1:
            for wire, delay in enumerate(delays):
                busy_until[wire] += delay * (gate.count - done)
            return


def _schedule_block(busy_until: list[int], gate: Block, n_wires: int) -> None:
    wires = gate.placement(n_wires).tolist()
    # Times can pass 64 bits, but a wire that is far behind the others never holds them up.
    origin = max(0, max(busy_until[wire] for wire in wires) - 2**61)
    times = np.array([max(busy_until[wire] - origin, 0) for wire in wires], dtype=np.int64)
    start = times.copy()
    for tape in gate.table.tapes(gate.undo):
        schedule(tape.rows, times)
    for index in np.flatnonzero(times != start).tolist():
        busy_until[wires[index]] = origin + int(times[index])


def _schedule_path(busy_until: list[int], gate: Gate) -> None:
    (target,) = gate.targets
    for code, controls in tour(gate):
        for control in controls:
            busy_until[target] = busy_until[control] = (
                max(busy_until[target], busy_until[control]) + 1
            )
        busy_until[target] += code is not None


def _schedule_multiplexer(busy_until: list[int], gate: Gate) -> None:
    """In Gray code, the control of bit b serves first in CNOT 2^b and last in CNOT 2^k - 2^b."""
    (target,), size = gate.targets, len(gate.patterns)
    by_bit = gate.controls[::-1]
    # CNOT i ends at 2i plus the longest wait so far.
    waits = [busy_until[target]]
    for bit, control in enumerate(by_bit):
        waits.append(max(waits[-1], busy_until[control] + 1 - 2 * 2**bit))
    for bit, control in enumerate(by_bit):
        last = size if control == by_bit[-1] else size - 2**bit
        busy_until[control] = 2 * last + waits[-1]
    busy_until[target] = 2 * size + waits[-1]


def _schedule_patterns(busy_until: list[int], gate: Gate) -> None:
    body, masks = pattern_body(gate), flip_masks(gate)
    for wire in masked_wires(gate.controls, int(masks[0])):
        busy_until[wire] += 1
    for piece in body:
        end = max(busy_until[wire] for wire in piece.wires) + 1
        for wire in piece.wires:
            busy_until[wire] = end
    # Each body ends on all wires. The flips between two take a layer, unless a rotation hides them.
    period = len(body) + (len(body) == 1)
    for wire in gate.wires:
        busy_until[wire] += period * (len(gate.patterns) - 1)
    for wire in masked_wires(gate.controls, int(masks[-1])):
        busy_until[wire] += 1
