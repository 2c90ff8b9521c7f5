"""The adjoint method: keep only the final state, and undo the circuit on the way back.

States pass through the whole circuit a few at a time, so that they stay in the processor's cache.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qgnn._support.autograd import (
    needs_plain_backward,
    plain_gradients,
    require_second_order_memory,
)
from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.sim._engines.segments import Segment

CACHE_BYTES = 2**19
# What a second derivative holds at its peak, as measured.
_COPIES_OF_A_STATE, _COPIES_OF_A_MATRIX = 6, 6
_REMEDY = Message("Use `diff_method='adjoint'`, without second derivatives or torch.func")


def run_adjoint(segments: Sequence[Segment], values: Sequence[Tensor], states: Tensor) -> Tensor:
    return _Adjoint.apply(segments, states, *values)


def second_order_needs(
    segments: Sequence[Segment], values: Sequence[Tensor], states: Tensor
) -> tuple[float, str]:
    """Return the peak bytes of a second derivative by plain autograd, and what it is of."""
    settings = _settings_of_each(segments, values)
    count = max([len(states), *settings]) * states.shape[1]
    amplitudes = (len(segments) + 2) * count * states.shape[2:].numel()
    entries = sum(n * segment.n_entries for n, segment in zip(settings, segments, strict=True))
    n_numbers = _COPIES_OF_A_STATE * amplitudes + _COPIES_OF_A_MATRIX * entries
    return n_numbers * states.element_size(), f"{count:,} state(s) of {states.dim() - 2} qubits"


def run_segments(segments: Sequence[Segment], values: Sequence[Tensor], states: Tensor) -> Tensor:
    """Apply the segments with plain autograd, which stores the state after each segment."""
    if torch.is_grad_enabled() and any(value.requires_grad for value in values):
        what = f"Backprop through {len(segments)} steps on {states.shape[:2].numel():,} state(s)"
        settings = max([len(states), *_settings_of_each(segments, values)])
        n_bytes = len(segments) * settings * states[0].numel() * states.element_size()
        require_memory(n_bytes, what, _REMEDY)
    for segment, value in zip(segments, values, strict=True):
        states = segment.apply(states, segment.operator(value, states.dtype))
    return states


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, segments: Sequence[Segment], states: Tensor, *values: Tensor) -> Tensor:
        ctx.segments, ctx.shape = segments, states.shape
        operators = _operators(segments, values, states.dtype)
        settings = max([len(states), *_settings_of_each(segments, values)])
        final = states.new_empty(settings, *states.shape[1:])
        for part in _slices(final):
            chunk = part.load(states)
            for segment, operator in zip(segments, operators, strict=True):
                chunk = segment.apply(chunk, operator)
            part.store(chunk, final)
        ctx.save_for_backward(final, states if ctx.needs_input_grad[1] else None, *values)
        return final

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        final, given, *values = ctx.saved_tensors
        if needs_plain_backward(cotangents):
            if torch.is_grad_enabled():
                require_second_order_memory(*second_order_needs(ctx.segments, values, final))
            if given is None:
                given = final.detach()
                for segment, value in zip(ctx.segments[::-1], values[::-1], strict=True):
                    operator = segment.operator(value.detach(), final.dtype)
                    given = segment.apply(given, operator, undo=True)

            def plain(states: Tensor, *values: Tensor) -> Tensor:
                return run_segments(ctx.segments, values, states).expand(final.shape)

            return None, *plain_gradients(plain, [given, *values], cotangents)
        segments, operators = ctx.segments, _operators(ctx.segments, values, final.dtype)
        wanted = [
            i for i, value in enumerate(values) if ctx.needs_input_grad[2 + i] and value.numel()
        ]
        totals = {index: torch.zeros_like(operators[index]) for index in wanted}
        initial = torch.empty_like(final) if ctx.needs_input_grad[1] else None
        for part in _slices(final):
            states, cotangent = part.load(final), part.load(cotangents)
            for index in reversed(range(len(segments))):
                segment, operator = segments[index], operators[index]
                if index in totals:
                    states, cotangent, gradient = segment.pull_back(states, cotangent, operator)
                    totals[index] += gradient
                    continue
                cotangent = segment.apply(cotangent, operator, undo=True)
                if wanted and index > wanted[0]:
                    states = segment.apply(states, operator, undo=True)
            if initial is not None:
                part.store(cotangent, initial)
        gradients: list[Tensor | None] = [None] * len(segments)
        for index, total in totals.items():
            with torch.enable_grad():
                value = values[index].detach().requires_grad_()
                operator = segments[index].operator(value, final.dtype)
                (gradients[index],) = torch.autograd.grad(operator, value, total)
        return None, initial if initial is None else initial.sum_to_size(ctx.shape), *gradients


def _settings_of_each(segments: Sequence[Segment], values: Sequence[Tensor]) -> list[int]:
    return [1 if s.takes_matrix else len(v) for s, v in zip(segments, values, strict=True)]


def _operators(
    segments: Sequence[Segment], values: Sequence[Tensor], dtype: torch.dtype
) -> list[Tensor]:
    return [segment.operator(value, dtype) for segment, value in zip(segments, values, strict=True)]


class _BatchSlice(NamedTuple):
    """A slice of the batch, split into one piece per thread so that threads share no memory."""

    states: slice
    threads: int

    def load(self, source: Tensor) -> Tensor:
        """Return this slice of ``source`` with the batch last in memory, as the kernels need."""
        chunk = self._within(source)
        return chunk.flatten(2).mT.contiguous().mT.view(chunk.shape)

    def store(self, values: Tensor, target: Tensor) -> None:
        self._within(target).flatten(2).copy_(values.movedim(1, -1).flatten(1, -2).mT)

    def _within(self, states: Tensor) -> Tensor:
        return states[:, self.states].unflatten(1, (self.threads, -1)).flatten(0, 1)


def _slices(states: Tensor) -> Iterator[_BatchSlice]:
    settings, count = states.shape[:2]
    threads = torch.get_num_threads() if settings == 1 else 1
    each = max(1, CACHE_BYTES * count // states.nbytes) if states.is_cpu else count + 1
    for first in range(0, count, each * threads):
        whole = first + each * threads <= count
        yield _BatchSlice(slice(first, first + each * threads), threads if whole else 1)
