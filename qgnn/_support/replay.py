"""Draw the same shots again when activation checkpointing repeats a part of the forward pass.

Checkpointing restores torch's own generator and no other. So the forward pass records a seeded
generator's state for each checkpointed segment, and the repetition draws from a copy of that state.

Torch has no hook for this, and does not say which segment it repeats. So segments are found on the
call stack, and a repetition is recognised by its first measurement.
"""

import math
import sys
from collections import deque
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qgnn._support import autograd
from qgnn._support.torch_state import in_backward_pass
from qgnn._support.warnings import warn

_MOST_SEGMENTS = 1024
# A repetition records gradients where the first pass may not have, and so may round differently.
_SAME_VALUE = 1e-4
_CHECKPOINTING = "torch.utils.checkpoint"
_REPEATING_FUNCTIONS = ("recompute_fn", "backward")
# The variables of one of torch's calls. A mark that is kept there lasts as long as that call.
Variables = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Segment:
    shape: tuple[int, ...]
    checksum: float
    state: Tensor


class Replay:
    """The record of one generator's draws."""

    def __init__(self) -> None:
        # Both are in the opposite order of the one in which a backward pass repeats them.
        self._segments: deque[_Segment] = deque(maxlen=_MOST_SEGMENTS)
        # Other libraries' checkpointing cannot be seen, so each other draw is a segment too.
        self._single_draws: deque[_Segment] = deque(maxlen=_MOST_SEGMENTS // 4)

    def generator_for(self, generator: torch.Generator, subject: Tensor) -> torch.Generator:
        """Return ``generator``, or in a repetition its earlier copy, to measure ``subject``."""
        if (calls := _enclosing_checkpoints()) is None:
            return generator
        if in_backward_pass():
            return self._earlier_copy(calls, subject) or generator
        if not calls:
            self._single_draws.append(_segment_at(generator, subject))
        elif self._mark not in calls[0]:
            for call in calls:
                # An outer segment is repeated before those within it.
                segment = call[self._mark] = call.get(self._mark) or _segment_at(generator, subject)
                if segment in self._segments:
                    self._segments.remove(segment)
                self._segments.append(segment)
        return generator

    @property
    def _mark(self) -> str:
        return f"qgnn replay {id(self)}"

    def _earlier_copy(self, calls: list[Variables], subject: Tensor) -> torch.Generator | None:
        if not calls:
            return _restored(self._single_draws, subject)
        repetition = calls[-1]
        if self._mark not in repetition:
            repetition[self._mark] = _restored(self._segments, subject)
            if repetition[self._mark] is None:
                warn(
                    "Activation checkpointing repeats a measurement that the backend no longer "
                    "remembers, so the gradient uses different shots from the output. Call "
                    f"backward() within {_MOST_SEGMENTS:,} checkpointed segments, or leave the "
                    "backend unseeded."
                )
        return repetition[self._mark]


def _enclosing_checkpoints() -> list[Variables] | None:
    """Return torch's checkpointing calls from the innermost outwards, up to one that repeats.

    Return None while a gradient is being measured, since a gradient always takes new shots.
    """
    frame: Any = sys._getframe()
    calls, callee = [], __name__
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__")
        if module == autograd.__name__:
            return None
        # A segment passes through several of torch's functions, of which the last one counts.
        if module == _CHECKPOINTING and callee not in (_CHECKPOINTING, "torch.autograd.function"):
            calls.append(frame.f_locals)
            if frame.f_code.co_name in _REPEATING_FUNCTIONS:
                break
        callee = module
    return calls


def _segment_at(generator: torch.Generator, subject: Tensor) -> _Segment:
    return _Segment(tuple(subject.shape), _checksum(subject), generator.get_state())


def _restored(record: deque[_Segment], subject: Tensor) -> torch.Generator | None:
    """Return a generator as it was for the segment that began with ``subject``, if there is one."""
    checksum = _checksum(subject)
    candidates = [
        segment
        for segment in reversed(record)
        if segment.shape == subject.shape
        and math.isclose(segment.checksum, checksum, rel_tol=_SAME_VALUE)
    ]
    if not candidates:
        return None
    found = min(candidates, key=lambda segment: abs(segment.checksum - checksum))
    # Of equal segments the next is then found first, and this one again in a second backward pass.
    record.remove(found)
    record.appendleft(found)
    return torch.Generator().set_state(found.state)


def _checksum(values: Tensor) -> float:
    """Weight each value by its position, since all distributions have the same plain sum."""
    flat = values.detach().flatten().cpu().double()
    return float(flat.square() @ torch.arange(1, len(flat) + 1).to(flat))
