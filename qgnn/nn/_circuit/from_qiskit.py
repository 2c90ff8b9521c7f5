"""A parameterised Qiskit circuit as a module that holds its weights."""

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
import torchquantum as tq
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from torch import Tensor

from qgnn._support.warnings import warn
from qgnn.nn._circuit.formulas import evaluate, formula_of
from qgnn.nn._circuit.phases import phase_value, portable_phases
from qgnn.sim._description.from_qiskit import applied_gates
from qgnn.sim._tracing.recorder import Recorder


class QiskitCircuit(tq.QuantumModule):
    """Qiskit's qubit i is wire n - 1 - i, so a basis state has the same index as in Qiskit."""

    _in_qiskit_order = True
    _phases: tuple[float | str | None, ...] = ()
    # Torch stores this in a state dict. Version 1 took unlisted inputs in alphabetical order.
    _version = 2
    _columns_in_version_1: list[int] | None = None

    def __init__(
        self,
        circuit: QuantumCircuit,
        input_params: Iterable[Parameter] | None,
        weight_params: Iterable[Parameter] | None,
    ) -> None:
        super().__init__()
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"circuit is a {type(circuit).__name__}; pass a Qiskit QuantumCircuit.")
        _warn_if_placed(circuit)
        parameters = list(circuit.parameters)
        given, weights = _inputs_and_weights(parameters, input_params, weight_params)
        are_listed = input_params is not None and not isinstance(input_params, set | frozenset)
        inputs = _ordered_inputs(given, parameters, are_listed)
        if input_params is None and inputs != given:
            self._columns_in_version_1 = [given.index(each) for each in inputs]
        self.n_wires, self.n_inputs = circuit.num_qubits, len(inputs)
        self.weights = torch.nn.Parameter(torch.empty(len(weights))) if weights else None
        # The variables are numbered, inputs first, since Qiskit's names may not be identifiers.
        numbers = {parameter: number for number, parameter in enumerate([*inputs, *weights])}
        bare = circuit.remove_final_measurements(inplace=False)
        applied = list(applied_gates(bare, range(self.n_wires)[::-1]))
        self._phases = portable_phases(applied, numbers)
        self._steps = [
            (gate, _portable(value, numbers) if gate.n_angles or gate.takes_matrix else None)
            for gate, value in applied
            if gate is not None
        ]
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.weights is not None:
            torch.nn.init.uniform_(self.weights, -math.pi, math.pi)

    def forward(self, qdev: Recorder, x: Tensor | None = None) -> None:
        is_table = isinstance(x, Tensor) and x.shape[1:] == (self.n_inputs,)
        if not is_table and (self.n_inputs or x is not None):
            given = list(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(
                f"x is {given}, but the circuit has {self.n_inputs} input parameter(s). Pass a "
                f"tensor [rows, {self.n_inputs}], or list the input parameters in input_params."
            )

        if x is not None and self._version == 1:
            x = x[:, self._columns_in_version_1]
        columns, weights = _in_working_precision(x, self.weights)

        def variable(number: int) -> Tensor:
            return columns[:, number] if number < self.n_inputs else weights[number - self.n_inputs]

        angles: dict[str, Any] = {}
        for gate, value in self._steps:
            if isinstance(value, str):
                if value not in angles:
                    angles[value] = evaluate(value, variable)
                value = angles[value]
            qdev.record_elementary(gate, value)
        for phase in self._phases:
            qdev.record_phase(partial(phase_value, phase, variable))

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        """A stored model keeps the order of inputs that it was trained with."""
        if self._columns_in_version_1 is not None:
            self._version = metadata.get("version", self._version)
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def extra_repr(self) -> str:
        n_weights = 0 if self.weights is None else len(self.weights)
        return f"inputs={self.n_inputs}, weights={n_weights}"


def _warn_if_placed(circuit: QuantumCircuit) -> None:
    places = None if circuit.layout is None else circuit.layout.final_index_layout()
    if places is not None and places != list(range(circuit.num_qubits)):
        warn(
            f"The circuit was transpiled onto {circuit.num_qubits} qubits, where its own end up as "
            f"{places}. The layer goes by the device's numbers, so its first qubit is "
            f"Z{places[0]}. That suits Noise.from_device. For anything else pass the circuit as it "
            "was before, since a QiskitBackend transpiles again and chooses its own qubits."
        )


def _in_working_precision(*tables: Tensor | None) -> list[Any]:
    """Qiskit's expressions are of real numbers, and would wrap in bytes or round in halves."""
    dtype = torch.float32
    for table in tables:
        dtype = dtype if table is None else torch.promote_types(dtype, table.dtype)
    return [t if t is None or t.dtype == dtype else t.to(dtype) for t in tables]


def _inputs_and_weights(
    parameters: list[Parameter], inputs: Iterable[Any] | None, weights: Iterable[Any] | None
) -> tuple[list[Parameter], list[Parameter]]:
    if isinstance(weights, set | frozenset):
        # A set's order changes from one process to the next.
        weights = sorted(weights, key=lambda each: each in parameters and parameters.index(each))
    inputs, weights = (None if each is None else list(each) for each in (inputs, weights))
    if inputs is None and weights is None:
        inputs = [each for each in parameters if each.name.partition("[")[0] == "x"]
    known = set(parameters)
    for each in (*(inputs or ()), *(weights or ())):
        if not isinstance(each, Parameter) or each not in known:
            raise ValueError(
                f"{each!r} is not a parameter of the circuit. Pass the Parameter objects that the "
                "circuit holds, and not their names or copies."
            )
    given = {*(inputs or ()), *(weights or ())}
    rest = [each for each in parameters if each not in given]
    inputs, weights = rest if inputs is None else inputs, rest if weights is None else weights
    if not len(inputs) + len(weights) == len(known) == len({*inputs, *weights}):
        raise ValueError(
            f"The circuit has {len(known)} parameter(s), of which {len(inputs)} are listed as "
            f"inputs and {len(weights)} as weights. List each exactly once, or leave one list out."
        )
    return inputs, weights


def _ordered_inputs(
    inputs: list[Parameter], parameters: list[Parameter], are_listed: bool
) -> list[Parameter]:
    """Qiskit sorts by name, so x10 comes before x2. Only a ParameterVector goes by its numbers."""
    known = set(inputs)
    by_name = [each for each in parameters if each in known]
    by_number = sorted(by_name, key=_numbered_name)
    column = next((n for n, each in enumerate(by_name) if each != by_number[n]), None)
    if column is not None and not are_listed:
        warn(
            f"The inputs take the columns by the numbers in their names, so column {column} is "
            f"{by_number[column]}. In circuit.parameters it would be {by_name[column]}. Pass "
            "input_params to state the order."
        )
    elif column is not None and inputs == by_name:
        warn(
            f"input_params is in alphabetical order, so column {column} is {by_name[column]}, and "
            f"not {by_number[column]}. List the parameters by their numbers, or use a "
            "ParameterVector."
        )
    return inputs if are_listed else by_number


def _numbered_name(parameter: Parameter) -> list[list[Any]]:
    pieces = (re.split(r"(\d+)", piece) for piece in parameter.name.split("["))
    return [[int(word) if word.isdecimal() else word for word in words] for words in pieces]


def _portable(value: Any, numbers: dict[Parameter, int]) -> Any:
    """Return a matrix as a tensor, a constant as a number, and any other angle as a formula."""
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, ParameterExpression) and value.parameters:
        return formula_of(value, numbers)
    return float(value)
