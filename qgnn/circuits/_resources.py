"""What a circuit costs, counted from its description without unrolling it."""

from collections.abc import Iterable
from dataclasses import dataclass

from qgnn.circuits._qiskit_gates import two_qubit_cost
from qgnn.sim._gates import Gate
from qgnn.sim._unroll import flip_masks, masked_wires, pattern_body, unrolled_size


@dataclass(frozen=True)
class Resources:
    """The cost of one run of a circuit.

    Attributes:
        qubits: Width of the exported circuit.
        gates: Its ``size()``, in which a multi-controlled gate counts once.
        two_qubit_gates: Its two-qubit gates once every wider gate is decomposed without ancillas,
            as in ``to_qiskit(decompose=True)``. Connectivity is taken as all to all.
        depth: Its ``depth()``.
        alpha: The factor by which its post-selected block scales the matrix down.
    """

    qubits: int
    gates: int
    two_qubit_gates: int
    depth: int
    alpha: float = 1.0


def count_resources(gates: Iterable[Gate], n_wires: int, alpha: float = 1.0) -> Resources:
    total = two_qubit = 0
    busy_until = [0] * n_wires
    for gate in gates:
        total += unrolled_size(gate)
        if gate.is_multiplexer:
            two_qubit += len(gate.patterns)
            _schedule_multiplexer(busy_until, gate)
        else:
            two_qubit += sum(map(two_qubit_cost, pattern_body(gate))) * len(gate.patterns)
            _schedule_patterns(busy_until, gate)
    return Resources(n_wires, total, two_qubit, max(busy_until), float(alpha))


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
