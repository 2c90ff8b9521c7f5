"""Run a noisy circuit on Pauli coefficients, by the compiled loops or by their plain torch twin."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import is_constant, lasting, suits_kernels
from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn._support.devices import to_device
from qgnn._support.lanes import BYTES
from qgnn._support.memory import memory_limit, require_memory
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gate_errors import Errors, UniformErrors
from qgnn.sim._description.gates import by_value
from qgnn.sim._description.row_circuit import RowCircuit, Wiring, matrix_key
from qgnn.sim._description.unroll import is_plain, unroll
from qgnn.sim._engines.pauli.basis import to_coefficients, to_matrices, transfer_matrix
from qgnn.sim._engines.pauli.compiled import bytes_in_loops, in_loops
from qgnn.sim._engines.pauli.plan import Plan, Task, groups_of, plan_of
from qgnn.sim._engines.pauli.transfer import Channel, Sine, Trained
from qgnn.sim._engines.pauli.twin import in_torch
from qgnn.sim._engines.rows.engine import for_each_row
from qgnn.sim._engines.rows.readings import Reading

# A vector takes as long with empty lanes. On a state this large, that outweighs torch's overhead.
_LARGE_STATE = 2**16


def noisy_readings(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, errors: Errors
) -> Tensor:
    """Return ``[rows, reading.size]``, with noisy changes of basis but without readout errors.

    Args:
        starts: Each row's first amplitudes ``[rows, C]``, which are prepared without any error.
    """
    return for_each_row(partial(_measured, errors=errors), circuit, starts, reading)


def _measured(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, errors: Errors
) -> Tensor:
    if not _is_unrolled(circuit.wiring):
        circuit = as_rows(circuit.circuit(with_rows=False), circuit.n_rows)
    first = circuit.by_row.new_empty(circuit.n_rows, 0)
    if starts is not None:
        first = _coefficients_of(starts).to(first.dtype)
    task, trained = _task_of(circuit, errors, first, reading)
    groups = groups_of(task) if reading.paulis else []
    if len(groups) < 2:
        return _run(task, circuit, trained, first)
    readings = (Reading(tuple(reading.paulis[number] for number in each)) for each in groups)
    parts = [_run(task._replace(reading=each), circuit, trained, first) for each in readings]
    return torch.cat(parts, 1)[:, np.argsort(np.concatenate(groups)).tolist()]


def evolved(operators: Tensor, circuit: Circuit, errors: Errors, backwards: bool) -> Tensor:
    """Send Hermitian ``[1 or S, B, D, D]`` through a circuit with S rows of angles."""
    angles, shape = circuit.angles, operators.shape[1:]
    first = to_coefficients(operators.flatten(0, 1)).unflatten(0, operators.shape[:2])
    first = first.expand(max(len(angles), len(first)), -1, -1).flatten(0, 1)
    angles = angles[0] if len(angles) == 1 else angles.repeat_interleave(shape[0], 0)
    rows = as_rows(circuit.with_angles(angles), len(first))
    task, trained = _task_of(rows, errors, first, None)
    final = _run(task._replace(backwards=backwards), rows, trained, first)
    return to_matrices(final).view(-1, *shape)


def as_rows(circuit: Circuit, n_rows: int) -> RowCircuit:
    """Return the unrolled circuit, with gates that are the same objects in every call."""
    unrolled = unroll(circuit)
    unrolled = replace(unrolled, gates=tuple(map(by_value, unrolled.gates)))
    return (RowCircuit.of if unrolled.angles.dim() == 2 else RowCircuit.sharing)(unrolled, n_rows)


@cached(MANY_CIRCUITS)
def _is_unrolled(wiring: Wiring) -> bool:
    return all(map(is_plain, wiring.gates))


def _coefficients_of(states: Tensor) -> Tensor:
    size = 2 ** max(1, (states.shape[1] - 1).bit_length())
    what = f"The density matrices of {len(states):,} state(s) with {size:,} amplitudes"
    n_bytes = 10.0 * len(states) * size**2 * states.dtype.to_real().itemsize
    require_memory(n_bytes, what, "Use fewer rows or amplitudes")
    padded = torch.nn.functional.pad(states, (0, size - states.shape[1]))
    return to_coefficients(padded[:, :, None] * padded.conj()[:, None])


def _task_of(
    circuit: RowCircuit, errors: Errors, first: Tensor, reading: Reading | None
) -> tuple[Task, Tensor]:
    """Return the task, and the entries of the rates and transfer matrices that it calls trained."""
    like, trained, channels = circuit.shared, [circuit.shared.new_empty(0)], list[Channel]()

    def place_of(values: Tensor) -> int:
        trained.append(to_device(values, like.device).to(like.dtype).flatten())
        return sum(map(len, trained[:-1]))

    if isinstance(errors, UniformErrors):
        rates = errors._replace(readout=0.0)
        errors = UniformErrors(
            *(Trained(place_of(r)) if isinstance(r, Tensor) else r for r in rates)
        )
    for matrix in circuit.matrices:
        if is_constant(matrix):
            channels.append(matrix_key(matrix))
        else:
            channels.append(place_of(transfer_matrix(matrix.reshape(-1, *matrix.shape[-2:]))))
    n_given = first.shape[1].bit_length() // 2
    return Task(circuit.wiring, tuple(channels), errors, n_given, reading), torch.cat(trained)


def _run(task: Task, circuit: RowCircuit, trained: Tensor, first: Tensor) -> Tensor:
    plan, like = plan_of(task), circuit.shared
    of_shared, of_rows, of_trained = _recipes(plan, like.dtype, like.device)
    parts = like.new_ones(1), _sines(like, *of_shared), trained.index_select(0, of_trained)
    given = torch.cat(parts), _sines(circuit.by_row, *of_rows), first
    with torch.autocast(like.device.type, enabled=False):
        return (in_loops if _suits_loops(plan, given) else in_torch)(plan, *given)


def _sines(table: Tensor, columns: Tensor, factors: Tensor, phases: Tensor) -> Tensor:
    return torch.addcmul(phases, table.index_select(-1, columns), factors).sin()


@cached(MANY_CIRCUITS)
def _recipes(plan: Plan, dtype: torch.dtype, device: torch.device) -> tuple[Any, ...]:
    """Return the tensors that make the supplied weights from a call's angles and rates."""

    def of_sines(sines: list[Sine]) -> tuple[Tensor, ...]:
        kinds = torch.long, dtype, dtype
        columns = ([sine[field] for sine in sines] for field in (1, 2, 3))
        return tuple(
            torch.tensor(c, dtype=k, device=device) for c, k in zip(columns, kinds, strict=True)
        )

    with lasting():
        places = [each.index_in_call for each in plan.trained]
        of_trained = torch.tensor(places, dtype=torch.long, device=device)
        return of_sines(plan.shared), of_sines(plan.by_row), of_trained


def _suits_loops(plan: Plan, given: tuple[Tensor, ...]) -> bool:
    if not suits_kernels(*given):
        return False
    fills_few_lanes = len(given[1]) * given[1].element_size() <= BYTES / 4
    if fills_few_lanes and max(plan.sizes) >= _LARGE_STATE:
        return False
    with_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in given)
    return bytes_in_loops(plan, with_gradient) <= memory_limit()
