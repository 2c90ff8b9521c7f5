"""Turn a request into measured circuits of the device's own gates, transpiling each shape once."""

import hashlib
import math
from collections import OrderedDict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit.transpiler import Target

from qgnn.backends._qiskit.chain import chain_for
from qgnn.backends._qiskit.coupling import placement_on
from qgnn.backends._request import Request
from qgnn.circuits._export import export
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._unroll import unroll, without_controlled_rotations

REGISTER = "outcome"
_MOST_KEPT_GATES = 2_000_000
_LARGE_DEVICE, _MOST_OF_IT = 50, 0.75


@dataclass(frozen=True)
class Template:
    """A transpiled circuit with parameters for its angles.

    Attributes:
        key: The same for circuits of the same shape.
        columns: For each parameter that is left, the angle that it stands for.
        qubits: The device's qubit behind each measured bit, from the least significant.
        clean_chance: The probability of a shot without an error, by any calibration of the device.
    """

    key: bytes
    circuit: QuantumCircuit
    columns: list[int]
    qubits: tuple[int, ...]
    two_qubit_gates: int
    depth: int
    clean_chance: float


@dataclass(frozen=True)
class Batch:
    """One template, and a row of its parameters' ``values`` for each circuit to run."""

    template: Template
    values: np.ndarray


class Compiler:
    def __init__(
        self,
        target: Target,
        optimization_level: int | None,
        seed: int | None,
        is_chain: bool = False,
    ) -> None:
        self._is_chain = is_chain
        routes = target.build_coupling_map() is not None
        self._target, self._seed = target, seed or 0
        self._level = 3 * routes if optimization_level is None else optimization_level
        self._templates: OrderedDict[bytes, Template] = OrderedDict()

    def batches(self, request: Request) -> list[Batch]:
        """Return one batch for each measurement setting."""
        # Aer 0.18 leaves the parameter of a controlled rotation unbound, without an error.
        body = without_controlled_rotations(unroll(request.whole_circuit().detach()))
        batches = []
        for basis in request.bases.circuits():
            whole = concatenate([body, unroll(basis).on(request.read, body.n_wires)])
            template = self._template(whole, request.measured)
            values = request.angle_rows(whole).double().cpu().numpy()
            batches.append(Batch(template, values[:, template.columns]))
        return batches

    def calibration(self, qubits: tuple[int, ...], bit: int) -> Batch:
        """Return the circuit that sets these very qubits to ``bit``, and reads them."""
        circuit = QuantumCircuit(len(qubits))
        if bit:
            circuit.x(circuit.qubits)
        _measure(circuit, list(range(len(qubits))))
        placed = transpile(
            circuit, target=self._target, initial_layout=list(qubits), optimization_level=0
        )
        return Batch(self._described(repr((qubits, bit)).encode(), placed), np.zeros((1, 0)))

    def _template(self, circuit: Circuit, measured: list[int]) -> Template:
        # A circuit with a matrix in it is only ever run as it is, so its angles can be bound now.
        bound = bool(circuit.matrices) and circuit.angles.dim() == 1
        key = _fingerprint(circuit, measured, bound)
        if key not in self._templates:
            parameters = None if bound else list(ParameterVector("θ", circuit.angles.shape[-1]))
            logical = export(circuit, {"q": circuit.n_wires}, parameters=parameters)
            _measure(logical, [circuit.n_wires - 1 - wire for wire in reversed(measured)])
            physical = self._transpiled(logical)
            self._make_room(len(physical.data))
            self._templates[key] = self._described(key, physical)
        self._templates.move_to_end(key)
        return self._templates[key]

    def _transpiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        size, places = circuit.num_qubits, None
        if self._is_chain:
            # Gates then join near qubits, and the measured bits stay as they are.
            order = chain_for(size, _pairs_in(circuit)).places.tolist()
            circuit = circuit.copy_empty_like().compose(circuit, order)
        elif size / _MOST_OF_IT > (self._target.num_qubits or math.inf) >= _LARGE_DEVICE:
            # Here the transpiler has little choice of better qubits, and its own search for a
            # layout can take minutes and still miss the perfect one.
            places = placement_on(self._target, size, _pairs_in(circuit))
        return transpile(
            circuit,
            target=self._target,
            initial_layout=places,
            optimization_level=self._level,
            seed_transpiler=self._seed,
        )

    def _make_room(self, size: int) -> None:
        size += sum(len(kept.circuit.data) for kept in self._templates.values())
        while self._templates and size > _MOST_KEPT_GATES:
            size -= len(self._templates.popitem(last=False)[1].circuit.data)

    def _described(self, key: bytes, circuit: QuantumCircuit) -> Template:
        place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        qubits, errors = {}, []
        for step in circuit.data:
            indices = tuple(place[qubit] for qubit in step.qubits)
            if step.name == "measure":
                qubits[circuit.find_bit(step.clbits[0]).index] = indices[0]
            properties = self._target.get(step.name, {}).get(indices)
            errors.append(getattr(properties, "error", None) or 0.0)
        return Template(
            key,
            circuit,
            [parameter.index for parameter in circuit.parameters],
            tuple(qubits[bit] for bit in sorted(qubits)),
            circuit.num_nonlocal_gates(),
            circuit.depth(),
            math.prod(1 - error for error in errors),
        )


def _pairs_in(circuit: QuantumCircuit) -> np.ndarray:
    """Return ``[2, pairs]``, the qubits that the gates join."""
    qubits = ([circuit.find_bit(qubit).index for qubit in step.qubits] for step in circuit.data)
    pairs = {pair for each in qubits for pair in pairwise(sorted(each))}
    return np.array(sorted(pairs), int).reshape(-1, 2).T


def _measure(circuit: QuantumCircuit, qubits: list[int]) -> None:
    register = ClassicalRegister(len(qubits), REGISTER)
    circuit.add_register(register)
    circuit.measure(qubits, register)


def _fingerprint(circuit: Circuit, measured: list[int], with_angles: bool) -> bytes:
    shape = [(gate.name, gate.controls, gate.targets, gate.is_part) for gate in circuit.gates]
    digest = hashlib.blake2b(repr((circuit.n_wires, measured, shape)).encode())
    for values in (*circuit.matrices, *[circuit.angles] * with_angles):
        digest.update(values.numpy(force=True).tobytes())
    return digest.digest()
