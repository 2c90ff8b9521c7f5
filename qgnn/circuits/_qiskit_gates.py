"""Our unrolled gates as Qiskit gates, and Qiskit's decomposition of the wide ones."""

from functools import cache

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import random_unitary

from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.unroll import multiplexer_cnots, pattern_body

_STANDARD = get_standard_gate_name_mapping()
_WIDEST_SYNTHESISED = 4


def qiskit_gate(name: str, n_controls: int, angle: float | None = None) -> QiskitGate:
    if angle is None:
        return _fixed_gate(name, n_controls)
    rotation = _STANDARD[name].base_class(angle)
    return rotation.control(n_controls, annotated=False) if n_controls else rotation


def decomposition(operation: QiskitGate) -> QuantumCircuit:
    """Return ``operation`` as one-qubit gates and CNOTs on its own qubits."""
    alone = QuantumCircuit(operation.num_qubits)
    alone.append(operation, alone.qubits)
    return transpile(
        alone, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
    )


def plain_cost(gate: Gate) -> int:
    """Return the two-qubit gates in a gate with any patterns, without work qubits."""
    if gate.is_multiplexer:
        return multiplexer_cnots(gate)
    return sum(map(two_qubit_cost, pattern_body(gate))) * len(gate.patterns)


def two_qubit_cost(gate: Gate) -> int:
    """Return the two-qubit gates in an unrolled gate; for a matrix, those of a generic one."""
    if len(gate.wires) <= 2:
        return len(gate.wires) - 1
    if gate.takes_matrix and (n := len(gate.wires)) > _WIDEST_SYNTHESISED:
        # Qiskit's recursion adds three multiplexed rotations to four halves, less what it merges.
        half = two_qubit_cost(Gate("unitary", gate.targets[1:]))
        return 4 * half + 3 * 2 ** (n - 1) - 5
    return _cnots(gate.name, len(gate.controls), len(gate.targets))


@cache
def _fixed_gate(name: str, n_controls: int) -> QiskitGate:
    return _STANDARD[name].control(n_controls, annotated=False) if n_controls else _STANDARD[name]


@cache
def _cnots(name: str, n_controls: int, n_targets: int) -> int:
    record = RECORDS[name]
    if record.takes_matrix:
        operation = random_unitary(2**n_targets, seed=0).to_instruction()
    else:
        operation = qiskit_gate(name, n_controls, 1.0 if record.n_angles else None)
    return int(decomposition(operation).count_ops().get("cx", 0))
