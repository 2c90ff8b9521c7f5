"""Choose the gates in which a device's circuits are optimised, stored and folded.

Qiskit can do none of that with a provider's own gates, such as IonQ's GPI and MS, which come with
no inverse. So standard gates take their place until a circuit is complete, and it is then
translated gate by gate.
"""

from collections.abc import Collection, Mapping
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import BasisTranslator

_STANDARD = get_standard_gate_name_mapping()
_ON_ONE_QUBIT = "u", "rx", "ry", "rz", "p", "h", "x", "y", "z"
_ON_TWO_QUBITS = "cz", "rxx", "ryy", "rzz"
# IBM twirls no circuit that has one of these.
FRACTIONAL_GATES = "rx", "rzz"


def in_gates_of(target: Target, circuit: QuantumCircuit) -> QuantumCircuit:
    """Translate gate by gate, on the same qubits and without optimising."""
    return BasisTranslator(SessionEquivalenceLibrary, None, target)(circuit)


def without(target: Target, names: Collection[str]) -> Target:
    result = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name in target:
        if name not in names:
            operation = target.operation_from_name(name)
            places = None if isinstance(operation, type) else dict(target[name])
            result.add_instruction(operation, places, name)
    return result


def in_standard_gates(target: Target, has_translation_stage: bool) -> Target:
    """Return the target with standard gates for the provider's, on the same qubits and as noisy."""
    operations = {name: target.operation_from_name(name) for name in target}
    gates = {name: each for name, each in operations.items() if isinstance(each, Gate)}
    providers_gates = [name for name, gate in gates.items() if not _is_standard(gate)]
    if not (providers_gates or has_translation_stage):
        return target
    standard = [name for name in gates if name not in providers_gates]
    added: list[str] = []
    if _translated("u", standard) is None:
        added += _ON_ONE_QUBIT
    if _translated("cx", standard + added) is None:
        added.append("cx")
    if any(gates[name].num_qubits == 2 for name in providers_gates):
        added += [name for name in _ON_TWO_QUBITS if _takes_one_entangler(name, gates)]
    if not (providers_gates or added):
        return target
    result = without(target, providers_gates)
    for name in added:
        size = _STANDARD[name].num_qubits
        alike = [target[other] for other, gate in gates.items() if gate.num_qubits == size]
        if alike and name not in result:
            result.add_instruction(_STANDARD[name], _joined(alike))
    return result


def _is_standard(gate: Gate) -> bool:
    return gate.name in _STANDARD and gate.base_class is _STANDARD[gate.name].base_class


def _translated(name: str, basis: Collection[str]) -> QuantumCircuit | None:
    circuit = QuantumCircuit(_STANDARD[name].num_qubits)
    circuit.append(_STANDARD[name], circuit.qubits)
    try:
        return BasisTranslator(SessionEquivalenceLibrary, list(basis))(circuit)
    except TranspilerError:
        return None


def _takes_one_entangler(name: str, basis: Collection[str]) -> bool:
    translated = _translated(name, basis)
    return translated is not None and translated.num_nonlocal_gates() == 1


def _joined(tables: list[Mapping[Any, Any]]) -> dict[Any, Any] | None:
    """Return the properties on all qubits that any table has, or None for all qubits."""
    places = {qubits: properties for table in tables for qubits, properties in table.items()}
    return None if None in places else places
