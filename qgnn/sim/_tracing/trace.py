"""Convert a TorchQuantum module or function to a circuit, by calling it on a recording device.

It is called once for each forward pass, whatever the number of rows. So a trace cannot go stale,
even if the module draws random gates, reads a flag or computes its angles. Only what follows from
the list of calls is cached.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.checks import check_finite
from qgnn._support.warnings import warn
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gate_filter import FILTER, filtered, filtering
from qgnn.sim._description.row_circuit import RowCircuit
from qgnn.sim._tracing.calling import call_circuit
from qgnn.sim._tracing.modules import CircuitModule
from qgnn.sim._tracing.recorder import Recorder, refuse_ansatz
from qgnn.sim._tracing.tables import check_finite_angles, side_by_side, working_precision
from qgnn.sim._tracing.wiring import NotACircuitError, RowsError, wiring_of

_CPU = torch.device("cpu")


class Trace(NamedTuple):
    """The gates, the rows to amplitude-encode before them, and the letter of a ``MeasureAll``."""

    circuit: RowCircuit
    amplitudes: Tensor | None
    measured: str | None
    phases: Sequence[Callable[[], Any]] = ()


def describe(module: tq.QuantumModule, n_wires: int) -> Circuit:
    """Return the circuit that the ansatz ``module`` applies to any state of ``n_wires`` wires."""
    if (active := FILTER.get()) is not None and module in active.spared:
        with filtering(None):
            return describe(module, n_wires)
    if isinstance(module, CircuitModule) and type(module).forward is CircuitModule.forward:
        circuit = module.circuit()
        if circuit.n_wires == n_wires:
            return filtered(circuit)
    recorder = Recorder(n_wires, None, _device_of(module, []))
    call_circuit(module, recorder)
    dtype = working_precision(recorder.sources.tensors, torch.float64, recorder.device)
    try:
        # An ansatz may be inverted or controlled, so its gates must stand alone.
        traced = _row_circuit(recorder, dtype, joined=False)
    except RowsError:
        refuse_ansatz("gives each state in the batch its own angles")
    return traced.circuit(with_rows=False)


def trace(
    circuit: Callable[..., Any],
    n_wires: int | None,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Trace:
    """Call ``circuit(qdev, *args, **kwargs)``. Its rows are those of the first input that has any.

    Without ``n_wires``, the register ends at the last wire that a gate acts on.
    """
    named = {f"Input {number}": value for number, value in enumerate(args, 1)} | dict(kwargs)
    tensors = {name: value for name, value in named.items() if isinstance(value, Tensor)}
    for name, value in tensors.items():
        check_finite(f"{name} of the circuit", value)
    first = next((value for value in tensors.values() if value.dim()), None)
    n_rows = 1 if first is None else first.shape[0]
    recorder = Recorder(n_wires, n_rows, _device_of(circuit, list(tensors.values())))
    if first is not None and n_rows > 1:
        recorder.sources.unread[id(first)] = first
    _check_outcome(recorder, _call(circuit, recorder, args, kwargs))
    measurement, amplitudes = recorder.measurement, recorder.amplitudes
    values = [*tensors.values(), *recorder.sources.tensors]
    values += [] if amplitudes is None else [amplitudes]
    dtype = working_precision(values, torch.float32, recorder.device)
    try:
        traced = _row_circuit(recorder, dtype, joined=True)
        if amplitudes is not None and (amplitudes.dim() != 2 or len(amplitudes) not in (1, n_rows)):
            raise RowsError(f"the amplitudes to encode are {list(amplitudes.shape)}")
    except RowsError as error:
        raise ValueError(
            f"The numbers of rows are unequal: {error}, but the circuit has {n_rows:,}. The "
            "circuit takes its number of rows from the first input that is a tensor. Give each "
            "gate one angle, or one for each row."
        ) from None
    check_finite_angles(traced)
    has_row_states = amplitudes is not None and len(amplitudes) > 1
    may_differ = traced.by_row.shape[1] or has_row_states or recorder.phases
    if n_rows > 1 and not may_differ and id(first) not in recorder.sources.unread:
        warn(
            f"The first input has {n_rows:,} rows, but all of them get the same angles, so the "
            "same circuit runs that often, once for each row. If the input is one sample, pass "
            "x[None] and index it as x[:, 0]. If it holds weights, pass weights[None] and index it "
            "as weights[0], or keep them in a tq.QuantumModule."
        )
    letter = None if measurement is None else measurement.letter
    return Trace(traced, amplitudes, letter, recorder.phases)


def wires_of(ansatz: Any, needed: int = 1) -> int | None:
    """Return the width of the register that a module says it is built for, if it does."""
    declared, wires = getattr(ansatz, "n_wires", None), getattr(ansatz, "wires", None)
    # A layer such as RandomLayer counts the wires that it lists, and fits any register with those.
    if isinstance(wires, Sequence | np.ndarray) and len(wires) == declared:
        return max(needed, 1 + int(np.max(wires)))
    return declared


def _call(
    circuit: Callable[..., Any], recorder: Recorder, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    try:
        return call_circuit(circuit, recorder, args, kwargs)
    except (TypeError, AttributeError) as error:
        error.add_note(
            "The layer calls circuit(qdev, *inputs), or a module's forward(qdev, *inputs). Take "
            "the device as the first argument, and do not make another."
        )
        raise


def _check_outcome(recorder: Recorder, returned: Any) -> None:
    if recorder.measurement is not None and returned is not recorder.measurement:
        raise NotACircuitError(
            "The circuit measures, but does not return the result. Return the result unchanged, or "
            "leave the measurement to the layer."
        )
    if not recorder.calls and recorder.amplitudes is None:
        message = (
            "The circuit applies no gate to the device that it is given. Use its first argument as "
            "the device, and do not make another."
        )
        if isinstance(returned, Tensor):
            raise NotACircuitError(message)
        warn(message)
    elif isinstance(returned, Tensor):
        warn(
            "The circuit returns a tensor, which is ignored: the result is what is measured on the "
            "device that the circuit is given. Return nothing, or that device's MeasureAll."
        )


def _row_circuit(recorder: Recorder, dtype: torch.dtype, joined: bool) -> RowCircuit:
    tensors, wholes = recorder.sources.tensors, recorder.sources.wholes
    if any(tensor.is_complex() for tensor in tensors):
        raise ValueError("The circuit gives a gate a complex angle. Pass real angles.")
    sources = tuple(zip(wholes, [tensor.requires_grad for tensor in tensors], strict=True))
    wiring = wiring_of(tuple(recorder.calls), sources, recorder.stated_wires, joined)
    by_row = [tensor for tensor, whole in zip(tensors, wholes, strict=True) if whole.by_row]
    shared = [tensor for tensor, whole in zip(tensors, wholes, strict=True) if not whole.by_row]
    if recorder.numbers:
        shared.append(torch.tensor(recorder.numbers, dtype=dtype, device=recorder.device))
    like = torch.empty(0, dtype=dtype, device=recorder.device)
    rows = (1 if recorder.n_rows is None else recorder.n_rows,)
    tables = side_by_side(by_row, rows, like), side_by_side(shared, (), like)
    return RowCircuit(wiring, *tables, tuple(recorder.matrices))


def _device_of(circuit: Any, inputs: Sequence[Tensor]) -> torch.device:
    if not inputs and isinstance(circuit, torch.nn.Module):
        return next((parameter.device for parameter in circuit.parameters()), _CPU)
    return next((value.device for value in inputs if not value.is_cpu), _CPU)
