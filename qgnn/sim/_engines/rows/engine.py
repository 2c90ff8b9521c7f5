"""Measure each row of a circuit: by compiled loops on the CPU, or in plain torch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import is_constant, is_followed, suits_kernels, zero_tied_to
from qgnn._support.lanes import BYTES
from qgnn._support.memory import require_memory
from qgnn.sim._description.row_circuit import RowCircuit, Wiring, matrix_key
from qgnn.sim._engines.rows.cones import joined
from qgnn.sim._engines.rows.derivatives import Compiled
from qgnn.sim._engines.rows.division import PlannedCone, parts_of
from qgnn.sim._engines.rows.in_torch import measured_in_torch, n_encoded_wires
from qgnn.sim._engines.rows.job import Job, most_bits
from qgnn.sim._engines.rows.plan import WIDEST_MATRIX, Plan
from qgnn.sim._engines.rows.readings import Reading

# On so few wires, reading the angles once for each light cone would cost more than it saves.
_MOST_ALWAYS_WHOLE = 6


def in_loops(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, may_divide: bool = True
) -> Tensor:
    """Return ``[rows, reading.size]``, differentiably, for a circuit that has a ``state_size``.

    Args:
        starts: Each row's first amplitudes ``[rows, C]``, if any are given. Unless the state itself
            is read, they have unit length.
        may_divide: Whether to look for groups of observables whose light cones are cheaper.
    """
    return for_each_row(partial(_run_loops, may_divide), circuit, starts, reading)


def in_torch(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, engine: str, diff_method: str
) -> Tensor:
    """Return what :func:`in_loops` does, for any circuit on any device."""
    measure = partial(measured_in_torch, engine=engine, diff_method=diff_method)
    return for_each_row(measure, circuit, starts, reading)


def suits_loops(circuit: RowCircuit, starts: Tensor | None) -> bool:
    """Whether the tensors are plain ones on the CPU, and any matrices are small and constant."""
    if starts is not None and (not starts.is_cpu or is_followed(starts)):
        return False
    return suits_kernels(circuit.by_row, circuit.shared) and all(
        map(_is_small_constant, circuit.matrices)
    )


def _is_small_constant(matrix: Tensor) -> bool:
    return is_constant(matrix) and len(matrix) <= 2**WIDEST_MATRIX


def state_size(circuit: RowCircuit, starts: Tensor | None, reading: Reading) -> int | None:
    """Return the amplitudes of a row's widest state in the loops, or None if memory is short."""
    return max((part.plan.tables.size for part in _parts(circuit, starts, reading)), default=None)


def n_distinct_rows(circuit: RowCircuit, starts: Tensor | None) -> int:
    """Rows with neither angles nor amplitudes of their own are all the same circuit."""
    are_equal = starts is None and not circuit.by_row.shape[1]
    return min(circuit.n_rows, 1) if are_equal else circuit.n_rows


def for_each_row(
    measure: Callable[..., Tensor], circuit: RowCircuit, starts: Tensor | None, reading: Reading
) -> Tensor:
    """Check the answer's memory, and measure only one row if all are the same circuit."""
    what = f"Measuring {reading.amount} of {circuit.n_rows:,} row(s)"
    remedy = "Use fewer rows, or measure fewer values"
    if reading.is_state:
        what = f"Simulating {circuit.n_rows:,} state(s) of {circuit.wiring.n_wires} qubits"
        remedy = "Use fewer states or qubits"
    n_bytes = 2 * circuit.n_rows * _n_reals(reading) * circuit.shared.element_size()
    require_memory(n_bytes, what, remedy)
    if n_distinct_rows(circuit, starts) < circuit.n_rows:
        return measure(circuit.take(slice(1)), None, reading).repeat(circuit.n_rows, 1)
    return measure(circuit, starts, reading)


def _n_reals(reading: Reading) -> int:
    return 2 * reading.size if reading.is_state else reading.size


def _parts(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, may_divide: bool = True
) -> list[PlannedCone]:
    matrices, n_vectors = tuple(map(matrix_key, circuit.matrices)), None
    if may_divide and circuit.wiring.n_wires > _MOST_ALWAYS_WHOLE and len(reading.paulis) > 1:
        n_bytes = n_distinct_rows(circuit, starts) * circuit.shared.element_size()
        # Batches of about the same size share their plans.
        n_vectors = 1 << (max(n_bytes - 1, 0) // BYTES).bit_length()
    n_encoded = n_encoded_wires(starts)
    return parts_of(circuit.wiring, matrices, n_encoded, reading, most_bits(), n_vectors)


def _run_loops(
    may_divide: bool, circuit: RowCircuit, starts: Tensor | None, reading: Reading
) -> Tensor:
    parts = _parts(circuit, starts, reading, may_divide)
    if parts[0].cone.wiring is circuit.wiring:
        return _run_part(circuit, starts, reading, parts[0].plan, 1)
    values = [
        _run_part(*cone.of(circuit, starts), cone.reading, plan, len(parts)) for cone, plan in parts
    ]
    found = joined([part.cone for part in parts], values)
    if starts is not None and not any(part.cone.is_encoded for part in parts):
        return found + zero_tied_to(starts)
    return found


def _run_part(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, plan: Plan, n_jobs: int
) -> Tensor:
    table = circuit.by_row.contiguous().numpy(force=True)
    start_reals = np.empty((len(table), 0), table.dtype)
    if starts is not None:
        amplitudes = starts.to(circuit.shared.dtype.to_complex()).contiguous()
        start_reals = amplitudes.numpy(force=True).view(table.dtype)
    job = Job(plan, table, circuit.shared.contiguous().numpy(force=True), start_reals, n_jobs)
    count = _n_reals(reading)
    is_trained = circuit.shared.requires_grad or circuit.by_row.requires_grad
    is_trained |= starts is not None and starts.requires_grad
    if is_trained and torch.is_grad_enabled():
        twin = partial(_twin, circuit.wiring, circuit.matrices, reading)
        values = Compiled.apply(circuit.by_row, circuit.shared, starts, job, twin, count)
    else:
        values = torch.from_numpy(job.values(count, False))
    return torch.view_as_complex(values.unflatten(1, (-1, 2))) if reading.is_state else values


def _twin(
    wiring: Wiring,
    matrices: tuple[Tensor, ...],
    reading: Reading,
    diff_method: str,
    by_row: Tensor,
    shared: Tensor,
    starts: Tensor | None,
) -> Tensor:
    again = RowCircuit(wiring, by_row, shared, matrices)
    values = measured_in_torch(again, starts, reading, "fused", diff_method)
    return torch.view_as_real(values).reshape(len(values), -1) if reading.is_state else values
