"""Qiskit's instructions in our gate set. ``simulate_sparse`` and ``from_qiskit`` both read these.

A gate is taken by name only if it is Qiskit's standard gate of that name. Any other is opened up,
through the gate that it controls, its matrix or its definition, with every phase kept. Under a
control, a global phase is no longer global.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    ControlFlowOp,
    ControlledGate,
    ControlModifier,
    InverseModifier,
    Reset,
)
from qiskit.circuit import Delay as QiskitDelay
from qiskit.circuit.library import (
    Initialize,
    PauliEvolutionGate,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Kraus, Operator, SparsePauliOp
from qiskit.synthesis import MatrixExponential, QDrift, qs_decomposition
from qiskit.utils import apply_prefix
from scipy.linalg import polar

from qgnn._support.warnings import warn
from qgnn.sim._description.gate_set import BY_QISKIT_NAME
from qgnn.sim._description.gates import Delay, Gate, gate
from qgnn.sim._description.pieces import Controls, controlled_pieces, phase_gates, takes_controls

# A gate with its angle, which may be an expression of parameters, or with its one-qubit matrix.
# Without a gate, the angle is a global phase.
AppliedGate = tuple[Gate | None, Any]

_STANDARD = get_standard_gate_name_mapping()
# The letters of a SparseObservable's projectors, and the Pauli that each is a function of.
_PAULI_OF_PROJECTOR = dict(zip("+-rl01", "XXYYZZ", strict=True))


def applied_gates(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[AppliedGate]:
    """Yield the circuit's gates, with qubit i on ``wires[i]``."""
    return _circuit_gates(circuit, wires, ())


def one_target_gates(circuit: QuantumCircuit) -> Iterator[AppliedGate]:
    """The same with qubit i on wire i, and with gates on two targets opened up too."""
    for each, value in applied_gates(circuit, range(circuit.num_qubits)):
        if each is not None and each.record.is_channel:
            raise ValueError(
                f"{each.name} is no gate, and only unitary gates can be simulated here. Use "
                "CircuitLayer.from_qiskit."
            )
        if each is None or len(each.targets) == 1:
            yield each, value
        else:
            angles = [value] if each.n_angles else []
            operation = _STANDARD[each.name].base_class(*angles)
            yield from _circuit_gates(operation.definition, each.targets, controls_of(each))


def controls_of(each: Gate) -> Controls:
    return _controls(each.controls[::-1], int(each.patterns[0]))


def elementary_gates(matrix: np.ndarray, wires: Sequence[int]) -> Iterator[AppliedGate]:
    """Yield small gates and global phases that make ``matrix``."""
    return _circuit_gates(qs_decomposition(polar(matrix)[0] + 0j), wires[::-1], ())


def _circuit_gates(
    circuit: QuantumCircuit, wires: Sequence[int], controls: Controls
) -> Iterator[AppliedGate]:
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    yield from phase_gates(circuit.global_phase, controls)
    for instruction in circuit.data:
        on = tuple(wire_of[qubit] for qubit in instruction.qubits)
        # An open control changes the name, as to cx_o0.
        record = BY_QISKIT_NAME.get(instruction.name)
        if record and instruction.is_standard_gate() and (not controls or takes_controls(record)):
            values = instruction.params
            for each, number, factor in controlled_pieces(record, on, controls):
                yield each, factor * values[number] if number is not None and values else factor
        elif instruction.name == "global_phase" and instruction.is_standard_gate():
            yield from phase_gates(instruction.params[0], controls)
        elif not isinstance(instruction.operation, Barrier):
            yield from _operation_gates(instruction.operation, on, controls)


def _operation_gates(
    operation: Any, wires: tuple[int, ...], controls: Controls
) -> Iterator[AppliedGate]:
    if isinstance(operation, ControlledGate) and _controls_its_base(operation):
        count = operation.num_ctrl_qubits
        more = _controls(wires[:count], operation.ctrl_state)
        yield from _circuit_gates(_alone(operation.base_gate), wires[count:], controls + more)
    elif isinstance(operation, AnnotatedOperation):
        yield from _annotated_gates(operation.base_op, operation.modifiers, wires, controls)
    elif isinstance(operation, UnitaryGate) and len(wires) == 1:
        yield from _matrix_gates(operation.to_matrix(), wires[0], controls)
    elif isinstance(operation, QiskitDelay):
        yield _delay(operation, wires[0]), 0.0
    elif isinstance(operation, Reset) and not controls:
        yield gate("reset", *wires), 0.0
    elif operation.name in ("kraus", "quantum_channel") and not controls:
        yield gate("channel", *wires[::-1]), np.array(Kraus(operation).data)
    else:
        yield from _circuit_gates(_definition(operation), wires, controls)


def _delay(operation: QiskitDelay, wire: int) -> Delay:
    duration, unit = operation.duration, operation.unit
    if not isinstance(duration, Real):
        raise ValueError(f"A delay's duration is {duration}. Give each delay a number.")
    if unit != "dt":
        duration, unit = apply_prefix(duration, unit), "s"
    return Delay("delay", (wire,), duration=duration, unit=unit)


def _annotated_gates(
    base: Any, modifiers: Sequence[Any], wires: tuple[int, ...], controls: Controls
) -> Iterator[AppliedGate]:
    if not modifiers:
        yield from _circuit_gates(_alone(base), wires, controls)
    elif isinstance(last := modifiers[-1], ControlModifier):
        more = _controls(wires[: last.num_ctrl_qubits], last.ctrl_state)
        yield from _annotated_gates(base, modifiers[:-1], wires[len(more) :], controls + more)
    elif isinstance(last, InverseModifier):
        for each, value in reversed([*_annotated_gates(base, modifiers[:-1], wires, controls)]):
            undone = value.conj().T if isinstance(value, np.ndarray) else -value
            yield each and replace(each.inverse, is_part=False), undone
    else:
        try:
            matrix = Operator(AnnotatedOperation(base, list(modifiers))).data
        except TypeError:
            raise ValueError(
                f"The circuit raises {base.name} to a power, which needs numeric angles. Bind that "
                "gate's parameters first."
            ) from None
        yield from _operation_gates(UnitaryGate(matrix), wires, controls)


def _controls_its_base(operation: ControlledGate) -> bool:
    """CU has a phase that its base U lacks, and some gates have ancillas or many targets."""
    base = operation.base_gate
    fits = operation.num_qubits == operation.num_ctrl_qubits + base.num_qubits
    is_standard = base.name in _STANDARD and base.base_class is _STANDARD[base.name].base_class
    return fits and is_standard and base.name != "u"


def _definition(operation: Any) -> QuantumCircuit:
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, Initialize):
        raise ValueError("initialize is no gate, since it resets its qubits. Use prepare_state.")
    if isinstance(operation, PauliEvolutionGate) and not _is_exact(operation):
        warn(
            "A PauliEvolutionGate runs as its product formula, as it would on a device. Its terms "
            "do not all commute, or are drawn at random, so results differ from Qiskit's "
            "Statevector, which applies the exact exponential."
        )
    is_gate = not (operation.num_clbits or isinstance(operation, ControlFlowOp))
    if is_gate and (definition := getattr(operation, "definition", None)) is not None:
        return definition
    try:
        if is_gate:
            return _alone(UnitaryGate(Operator(operation)))
    except (QiskitError, TypeError):
        pass
    raise ValueError(
        f"{operation.name} is no gate, and cannot be simulated here. Remove "
        "control flow, and any measurement before the end of the circuit."
    )


def _is_exact(evolution: PauliEvolutionGate) -> bool:
    """Whether the gate's definition is the exponential itself. Qiskit's controls are projectors."""
    parts = evolution.operator if isinstance(evolution.operator, list) else [evolution.operator]
    terms = [term for part in parts for term in part.to_sparse_list()]
    if len(terms) < 2 or isinstance(evolution.synthesis, MatrixExponential):
        return True
    factors = set()
    for letters, qubits, _ in terms:
        paulis = dict(zip(qubits, letters, strict=True))
        for qubit, letter in zip(qubits, letters, strict=True):
            if letter in _PAULI_OF_PROJECTOR:
                factors.add((_PAULI_OF_PROJECTOR[paulis.pop(qubit)], (qubit,), 1))
        factors.add(("".join(paulis.values()), tuple(paulis), 1))
    groups = SparsePauliOp.from_sparse_list(factors, evolution.num_qubits).group_commuting()
    return len(groups) == 1 and not isinstance(evolution.synthesis, QDrift)


def _alone(operation: Any) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def _controls(wires: Sequence[int], state: int) -> Controls:
    return tuple((wire, state >> place & 1) for place, wire in enumerate(wires))


def _matrix_gates(matrix: np.ndarray, wire: int, controls: Controls) -> Iterator[AppliedGate]:
    """Under controls a matrix becomes rotations, since our matrices take none."""
    if not controls:
        yield gate("unitary", wire), matrix
    else:
        yield from _circuit_gates(UnitaryGate(matrix).definition, (wire,), controls)
