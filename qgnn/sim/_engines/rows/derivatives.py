"""The compiled loops as a step of autograd, which can be differentiated again in plain torch.

A second derivative in plain torch holds many copies of every state. Unless those are small, the
gradient still comes from the loops. Its own gradient is then found for a few rows at a time.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients
from qgnn._support.memory import MemoryLimitError, capped_at, memory_limit
from qgnn._support.torch_state import is_batched, is_transformed
from qgnn.sim._engines.rows.job import Job
from qgnn.sim._engines.states import SECOND_ORDER

# Takes a `diff_method`, the two tables of angles and any starts, and returns what the loops do.
Twin = Callable[[str, Tensor, Tensor, Tensor | None], Tensor]
# A call may have many runs, each of which keeps its graph if that takes no more of the limit.
_KEPT_PART = 1 / 128
# More rows at once would be no quicker.
_BYTES_AT_ONCE = 4e8


class Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        by_row: Tensor,
        shared: Tensor,
        starts: Tensor | None,
        job: Job,
        twin: Twin,
        count: int,
    ) -> Tensor:
        # The job reads the same memory. Saving the tensors lets autograd notice a change in place.
        ctx.save_for_backward(by_row, shared, starts)
        ctx.job, ctx.twin = job, twin
        return torch.from_numpy(job.values(count, True))

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        given = ctx.saved_tensors
        if needs_plain_backward(cotangents):
            gradients = _differentiable_gradients(ctx.job, ctx.twin, cotangents, *given)
        else:
            gradients = _gradients_in_loops(ctx.job, cotangents, given[2])
        return *gradients, None, None, None


def _gradients_in_loops(job: Job, cotangents: Tensor, starts: Tensor | None) -> Sequence[Any]:
    of_starts = starts is not None and starts.requires_grad
    arrays = job.gradients(cotangents.contiguous().numpy(force=True), of_starts)
    by_table, by_shared, parts = map(torch.from_numpy, arrays)
    if starts is None or not of_starts:
        return by_table, by_shared, None
    by_starts = torch.view_as_complex(parts.unflatten(1, (-1, 2)))
    return by_table, by_shared, by_starts if starts.is_complex() else by_starts.real


def _gradients_in_torch(twin: Twin, cotangents: Tensor, *given: Any) -> Sequence[Tensor | None]:
    method = SECOND_ORDER if torch.is_grad_enabled() else "backprop"
    return plain_gradients(partial(twin, method), given, cotangents)


def _differentiable_gradients(
    job: Job, twin: Twin, cotangents: Tensor, *given: Any
) -> Sequence[Tensor | None]:
    if is_batched(cotangents) or is_transformed():
        return _gradients_in_torch(twin, cotangents, *given)
    with suppress(MemoryLimitError), capped_at(_KEPT_PART * memory_limit()):
        return _gradients_in_torch(twin, cotangents, *given)
    return _Gradients.apply(cotangents, *given, job, twin)


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        cotangents: Tensor,
        by_row: Tensor,
        shared: Tensor,
        starts: Tensor | None,
        job: Job,
        twin: Twin,
    ) -> tuple[Tensor | None, ...]:
        ctx.save_for_backward(cotangents, by_row, shared, starts)
        ctx.twin = twin
        found = _gradients_in_loops(job, cotangents, starts)
        return tuple(each if each is None else each.clone() for each in found)

    @staticmethod
    def backward(ctx: Any, *seconds: Tensor | None) -> tuple[Tensor | None, ...]:
        given, gradients = ctx.saved_tensors, partial(_gradients_in_torch, ctx.twin)
        if torch.is_grad_enabled():
            # A third derivative would keep the graphs of all parts anyway.
            return *plain_gradients(gradients, given, seconds), None, None
        n_rows, parts = len(given[0]), []
        first, step = 0, n_rows
        while first < n_rows:
            rows = slice(first, first + step)
            of_rows = _rows_of(given, rows), _rows_of(seconds, rows)
            try:
                with capped_at(min(_BYTES_AT_ONCE, memory_limit() / 2) if step > 1 else torch.inf):
                    parts.append(plain_gradients(gradients, *of_rows))
                first += step
            except MemoryLimitError:
                if step == 1:
                    raise
                step = -(-step // 2)
        return *(_joined(pieces) for pieces in zip(*parts, strict=True)), None, None


@torch.enable_grad()
def _rows_of(tensors: Sequence[Tensor | None], rows: slice) -> list[Tensor | None]:
    """Only the shared table has a single dimension, and it has no rows."""
    return [each if each is None or each.dim() == 1 else each[rows] for each in tensors]


def _joined(pieces: Sequence[Any]) -> Tensor | None:
    if pieces[0] is None:
        return None
    return torch.stack([*pieces]).sum(0) if pieces[0].dim() == 1 else torch.cat([*pieces])
