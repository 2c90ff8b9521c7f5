"""Send rows through the compiled loops, in chunks that the threads share, with their gradients."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients
from qgnn._support.lanes import BYTES, chunks_of, lane_count, vectors
from qgnn._support.memory import memory_limit, report_size
from qgnn._support.threads import in_parallel
from qgnn.sim._engines.pauli.loops import room_for, run
from qgnn.sim._engines.pauli.plan import Plan
from qgnn.sim._engines.pauli.tables import tables_of
from qgnn.sim._engines.pauli.twin import for_second_derivatives


def bytes_in_loops(plan: Plan, with_gradient: bool) -> float:
    """Return the memory of one thread, whatever the number of rows."""
    # The tables of a state that is far too large would be too large themselves.
    if (least := 2.0 * BYTES * min(max(plan.sizes), 2**900)) > memory_limit():
        return least
    return BYTES * room_for(tables_of(plan), with_gradient)


def in_loops(plan: Plan, shared: Tensor, by_row: Tensor, starts: Tensor) -> Tensor:
    """Return what :func:`~qgnn.sim._engines.pauli.twin.in_torch` does, for tensors on the CPU."""
    return _Compiled.apply(shared, by_row, starts, plan)


def _run(
    plan: Plan, given: tuple[Tensor, ...], values: np.ndarray, of_starts: bool | None = None
) -> tuple[np.ndarray, ...]:
    """Fill ``values``, or with ``of_starts`` take them as cotangents and return the gradients."""
    shared, by_row, starts = (tensor.contiguous().numpy(force=True) for tensor in given)
    tables, dtype, backwards = tables_of(plan), shared.dtype, of_starts is not None
    work = sum(plan.sizes) + len(tables.products)
    chunks, n_vectors = chunks_of(len(by_row), work, dtype), room_for(tables, backwards)
    report_size(BYTES * work * -(-len(by_row) // lane_count(dtype)))
    by_shared, by_rows = np.zeros((len(chunks), len(shared))), np.empty_like(by_row)
    by_starts = np.empty((len(starts), starts.shape[1] if of_starts else 0), dtype)

    def work_on(numbers: Iterator[int]) -> None:
        room = vectors(n_vectors, dtype)
        for number in numbers:
            rows = chunks[number]
            gradients = by_shared[number], by_rows[rows], by_starts[rows]
            supplied = shared, by_row[rows], starts[rows]
            run(tables, *supplied, room, values[rows], backwards, *gradients)

    in_parallel(work_on, len(chunks), int(memory_limit() // (BYTES * n_vectors)))
    return by_shared.sum(0).astype(dtype), by_rows, by_starts


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shared: Tensor, by_row: Tensor, starts: Tensor, plan: Plan) -> Tensor:
        ctx.save_for_backward(shared, by_row, starts)
        ctx.plan, values = plan, shared.new_empty(len(by_row), len(plan.picks))
        _run(plan, (shared, by_row, starts), values.numpy())
        return values

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        given, of_starts = ctx.saved_tensors, ctx.needs_input_grad[2]
        if needs_plain_backward(cotangents):
            twin = partial(for_second_derivatives, ctx.plan)
            return *plain_gradients(twin, given, cotangents), None
        arrays = _run(ctx.plan, given, cotangents.contiguous().numpy(), of_starts)
        by_shared, by_rows, by_starts = map(torch.from_numpy, arrays)
        return by_shared, by_rows, by_starts if of_starts else None, None
