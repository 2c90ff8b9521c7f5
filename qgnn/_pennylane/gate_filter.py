"""Pass PennyLane's tapes through the gate filter, on any device and before any decomposition."""

import sys
from collections.abc import Iterator
from functools import cache, wraps
from typing import Any

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from qgnn._pennylane.observables import pauli_sentence
from qgnn._pennylane.operations import MARKS
from qgnn.sim._description.gate_filter import ENCODING, FILTER, GateFilter, UnfilteredError

# These may name several wires, but act on each by itself or on none.
_ALLOCATIONS = qml.allocation.Allocate, qml.allocation.Deallocate
_ON_EACH_WIRE = qml.Identity, qml.GlobalPhase, qml.BasisState, *MARKS, *_ALLOCATIONS
_PREPARATIONS = StatePrepBase, qml.MottonenStatePreparation, qml.QubitDensityMatrix


@cache
def install() -> None:
    """Wrap ``qml.execute``, which every QNode calls. Without a filter it works as before."""
    original = qml.execute

    @wraps(original)
    def execute(tapes: Any, *args: Any, **kwargs: Any) -> Any:
        if (active := FILTER.get()) is not None:
            with qml.QueuingManager.stop_recording():
                tapes = tuple(_filtered(tape, active) for tape in tapes)
        return original(tapes, *args, **kwargs)

    for module in (qml, qml.workflow, sys.modules[qml.QNode.__module__]):
        vars(module)["execute"] = execute


def is_writing() -> bool:
    """Whether a QNode's function is being called."""
    return qml.QueuingManager.recording()


def _filtered(tape: QuantumScript, active: GateFilter) -> QuantumScript:
    if not active.is_separable:
        for op in tape.operations:
            if not isinstance(op, _PREPARATIONS) or not op.batch_size:
                active.admits(op.name, len(op.wires), op.data)
        return tape
    operations, touched = [], set[Any]()
    # A measurement of all wires would otherwise lose those on which no gate is left.
    measures_all = not all(measurement.wires for measurement in tape.measurements)
    for op in tape.operations:
        kept = list(_kept(op, active, touched.isdisjoint(op.wires)))
        if measures_all and not any(isinstance(each, _PREPARATIONS) for each in kept):
            operations += [qml.Identity(wire) for wire in op.wires if wire not in touched]
        operations += kept
        touched.update(op.wires)
    result = tape.copy(operations=operations)
    values = result.get_parameters(trainable_only=False)
    result.trainable_params = qml.math.get_trainable_indices(values)
    return result


def _kept(op: Operator, active: GateFilter, is_first: bool = False) -> Iterator[Operator]:
    """Yield what is left of an operation. A template is opened, and a gate goes as a whole."""
    width = len(_acted_on(op))
    if width < 2:
        active.admits(op.name, width, op.data)
        yield op
    elif isinstance(op, _PREPARATIONS):
        if not is_first:
            raise UnfilteredError(
                f"{op.name} follows other gates, and so is more than an encoding."
            )
        active.note(ENCODING)
        yield op
    elif isinstance(op, qml.ops.Exp) and (terms := pauli_sentence(op.base)) is not None:
        yield from _one_qubit_terms(op, terms, active)
    elif _is_template(op):
        for part in op.decomposition():
            yield from _kept(part, active)
    else:
        active.admits(op.name, width, op.data)


def _acted_on(op: Operator) -> set[Any]:
    is_basis_projector = isinstance(op, qml.Projector) and len(op.data[0]) == len(op.wires)
    if isinstance(op, _ON_EACH_WIRE) or is_basis_projector:
        return set()
    if isinstance(op, qml.ops.Conditional):
        # A gate that depends on another qubit's outcome correlates the two.
        return {*op.wires, *op.meas_val.wires}
    if isinstance(op, qml.PauliRot):
        letters = zip(op.wires, op.hyperparameters["pauli_word"], strict=True)
        return {wire for wire, letter in letters if letter != "I"}
    return set(op.wires)


def _is_template(op: Operator) -> bool:
    """PennyLane keeps its gates in ``pennylane.ops``, apart from its templates and a user's."""
    if isinstance(op, qml.ops.Adjoint | qml.ops.Pow):
        return op.has_decomposition and _is_template(op.base)
    is_gate = type(op).__module__.startswith("pennylane.ops") and not isinstance(op, qml.ops.Prod)
    return op.has_decomposition and not is_gate


def _one_qubit_terms(op: Operator, terms: PauliSentence, active: GateFilter) -> Iterator[Operator]:
    by_wire: dict[Any, dict[Any, Any]] = {}
    for word, weight in terms.items():
        if word and active.admits(f"term of {op.name}", len(word), [op.coeff, weight]):
            by_wire.setdefault(word.wires[0], {})[word] = weight
    for on_wire in by_wire.values():
        yield qml.exp(PauliSentence(on_wire).operation(), op.coeff)
