"""Split a batch of tapes into runs, and put the runs' answers together as PennyLane's results."""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import islice
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices.preprocess import device_resolve_dynamic_wires, validate_device_wires
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from qgnn._pennylane.conditions import Conditions
from qgnn._pennylane.measurements import Measurements, runs_itself
from qgnn._pennylane.operations import DynamicCircuit, NeedsSingleRows, Operations
from qgnn._pennylane.runs import Run


class Work(NamedTuple):
    """Some runs, and the function that makes a result from their answers."""

    runs: list[Run]
    result: Callable[[Sequence[Any]], Any]


def work_for(
    tapes: Sequence[QuantumScript], conditions: Conditions, combine: Callable[..., Any] = tuple
) -> Work:
    """Return the work for all tapes, whose result is ``combine`` of the tuple of theirs."""
    return _together([_work_for_tape(tape, conditions) for tape in tapes], combine)


def _work_for_tape(tape: QuantumScript, conditions: Conditions) -> Work:
    if len(tape.measurements) == 1 and runs_itself(measurement := tape.measurements[0]):
        return Work([], lambda _: measurement.process(tape, conditions.device))
    try:
        operations = Operations(tape.operations)
        if tape.shots.has_partitioned_shots:
            return _together(
                [_measured(operations, tape, n, conditions) for n in tape.shots], tuple
            )
        return _measured(operations, tape, tape.shots.total_shots, conditions)
    except NeedsSingleRows:
        rows, stacked = qml.transforms.broadcast_expand(tape)
        return work_for(rows, conditions, stacked)
    except DynamicCircuit:
        pass
    return _deferred(tape, conditions)


def _measured(
    operations: Operations, tape: QuantumScript, shots: int | None, conditions: Conditions
) -> Work:
    measurements = Measurements(operations, tape.measurements, shots, conditions)
    return Work(list(measurements.runs.values()), measurements.results)


def _deferred(tape: QuantumScript, conditions: Conditions) -> Work:
    """Turn mid-circuit measurements into controls, with as many more wires as that takes."""
    declared = None if conditions.wires is None else Wires(conditions.wires)
    (static,), _ = device_resolve_dynamic_wires(tape, declared)
    (static,), _ = validate_device_wires(static, declared or static.wires, "qgnn.qubit")
    tapes, combine = qml.defer_measurements(static)
    if [each.name for each in tapes[0].operations] == [each.name for each in tape.operations]:
        raise DeviceError(
            "A measurement or a condition within a template is not supported on qgnn.qubit. Call "
            "qml.measure and qml.cond in the quantum function itself."
        )
    if declared is not None:
        conditions = copy(conditions)
        conditions.wires = (declared + tapes[0].wires).labels
    return work_for(tapes, conditions, combine)


def _together(parts: Sequence[Work], combine: Callable[..., Any]) -> Work:
    def result(answers: Sequence[Any]) -> Any:
        waiting = iter(answers)
        return combine(tuple(part.result([*islice(waiting, len(part.runs))]) for part in parts))

    return Work([run for part in parts for run in part.runs], result)
