"""Split a batch of tapes into runs, and put the runs' answers together as PennyLane's results."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices.preprocess import device_resolve_dynamic_wires, validate_device_wires
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from qgnn._pennylane.conditions import Conditions
from qgnn._pennylane.measurements import Measurements, runs_itself
from qgnn._pennylane.operations import DynamicCircuit, Operations
from qgnn._pennylane.runs import Run, SampleRun

_MOST_WIRES_ALWAYS_PURE = 14


class Work(NamedTuple):
    """Some runs, and the function that makes a result from their answers."""

    runs: list[Run]
    result: Callable[[Sequence[Any]], Any]


def work_for(tapes: Sequence[QuantumScript], conditions: Conditions) -> Work:
    """Return the work for all tapes, whose result is the tuple of theirs."""
    return _together([_work_for_tape(tape, conditions) for tape in tapes])


def _work_for_tape(tape: QuantumScript, conditions: Conditions) -> Work:
    if len(tape.measurements) == 1 and runs_itself(measurement := tape.measurements[0]):
        return Work([], lambda _: measurement.process(tape, conditions.device))
    try:
        operations = Operations(tape.operations)
    except DynamicCircuit:
        tape, conditions = _deferred(tape, conditions)
        operations = _static_operations(tape)

    def with_shots(shots: int | None) -> Work:
        measurements = Measurements(operations, tape.measurements, shots, conditions)
        return Work(list(measurements.runs.values()), measurements.result)

    conditions.warn_if_folded(tape.operations)
    if not tape.shots.has_partitioned_shots:
        return with_shots(tape.shots.total_shots)
    runs, result = with_shots(tape.shots.total_shots)
    if operations.postselected or not all(isinstance(run, SampleRun) for run in runs):
        return _together([with_shots(shots) for shots in tape.shots])
    # Samples are independent, so one run's are shared out among the entries of a shot vector.
    bins = [slice(*ends) for ends in tape.shots.bins()]
    return Work(runs, lambda found: tuple(result([a[..., b, :] for a in found]) for b in bins))


def _deferred(tape: QuantumScript, conditions: Conditions) -> tuple[QuantumScript, Conditions]:
    """Turn mid-circuit measurements into controls, with as many more wires as that takes."""
    declared = None if conditions.wires is None else Wires(conditions.wires)
    (tape,), _ = device_resolve_dynamic_wires(tape, declared)
    (tape,), _ = validate_device_wires(tape, declared or tape.wires, "qgnn.qubit")
    tape = tape.copy(operations=[part for op in tape.operations for part in _projected(op)])
    n_wires = len(tape.wires)
    (tape,), _ = qml.defer_measurements(tape, reduce_postselected=False)
    is_long_chain = len(tape.wires) > max(2 * n_wires + 2, _MOST_WIRES_ALWAYS_PURE)
    if is_long_chain and conditions.capabilities.takes_shortcuts:
        # A state vector holds every added wire to the end. With a channel, the circuit runs on
        # Pauli coefficients instead, whose engine drops each wire after its last gate.
        unchanged = qml.QubitChannel([np.eye(2)], tape.wires[0])
        tape = tape.copy(operations=[*tape.operations, unchanged])
    if declared is not None:
        conditions = copy(conditions)
        conditions.wires = (declared + tape.wires).labels
    return tape, conditions


def _projected(op: Operator) -> list[Operator]:
    """Postselect by a projector. If PennyLane saw a postselection, it would split up any batch."""
    if not isinstance(op, qml.ops.MidMeasure) or op.postselect is None:
        return [op]
    measurement = qml.ops.MidMeasure(op.wires, reset=op.reset, meas_uid=op.meas_uid)
    return [qml.Projector([op.postselect], op.wires), measurement]


def _static_operations(tape: QuantumScript) -> Operations:
    try:
        return Operations(tape.operations)
    except DynamicCircuit:
        raise DeviceError(
            "A measurement or a condition within a template is not supported on qgnn.qubit. Call "
            "qml.measure and qml.cond in the quantum function itself."
        ) from None


def _together(parts: Sequence[Work]) -> Work:
    def result(answers: Sequence[Any]) -> tuple[Any, ...]:
        waiting = iter(answers)
        return tuple(part.result([*islice(waiting, len(part.runs))]) for part in parts)

    return Work([run for part in parts for run in part.runs], result)
