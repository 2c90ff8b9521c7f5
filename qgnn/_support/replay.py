"""Draw the same shots again when activation checkpointing repeats a part of the forward pass.

Checkpointing restores torch's own generator and no other. So the forward pass records a seeded
generator's state for each checkpointed segment, and the repetition draws from a copy of that state.
Torch does not say which segment it repeats, so a segment is recognised by its first measurement.
"""

import math
import sys
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from qgnn._support import autograd
from qgnn._support.warnings import warn

_MOST_SEGMENTS = 1024
# A repetition records gradients where the first pass may not have, and so may round differently.
_SAME_VALUE = 1e-4


@dataclass(eq=False)
class _Segment:
    """``states`` has the generator's state before the first draw, and after any interruption."""

    shape: tuple[int, ...]
    checksum: float
    states: dict[int, Tensor] = field(default_factory=dict)
    draws: int = 0


class _Repetition:
    def __init__(self, segment: _Segment) -> None:
        self._states, self._draws, self._generator = segment.states, 0, torch.Generator()

    def next_generator(self) -> torch.Generator:
        if self._draws in self._states:
            self._generator.set_state(self._states[self._draws])
        self._draws += 1
        return self._generator


class Replay:
    """The record of one generator's draws."""

    def __init__(self) -> None:
        self._segments: deque[_Segment] = deque(maxlen=_MOST_SEGMENTS)
        # Other libraries' checkpointing cannot be seen, so each other draw is a segment too.
        self._single_draws: deque[_Segment] = deque(maxlen=_MOST_SEGMENTS // 4)
        self._latest: _Segment | None = None

    def generator_for(self, generator: torch.Generator, subject: Tensor) -> torch.Generator:
        """Return ``generator``, or in a repetition its earlier copy, to measure ``subject``."""
        variables, measures_gradient = _enclosing_checkpoint()
        if measures_gradient:
            return generator
        record = self._single_draws if variables is None else self._segments
        # The mark lives among the variables of torch's call, and so lasts exactly as long.
        marks, mark = {} if variables is None else variables, f"qgnn replay {id(self)}"
        if not autograd.in_backward_pass():
            if mark not in marks:
                marks[mark] = _Segment(tuple(subject.shape), _checksum(subject))
                record.append(marks[mark])
            self._record(marks[mark], generator)
            return generator
        if mark not in marks:
            segment = _recognised(record, subject)
            marks[mark] = segment and _Repetition(segment)
            if segment is None and variables is not None:
                warn(
                    "Activation checkpointing repeats a measurement that the backend no longer "
                    "remembers, so the gradient rests on other shots than the output. Call "
                    f"backward() within {_MOST_SEGMENTS:,} segments, or leave the backend unseeded."
                )
        return marks[mark].next_generator() if marks[mark] else generator

    def _record(self, segment: _Segment, generator: torch.Generator) -> None:
        if segment is not self._latest:
            segment.states[segment.draws] = generator.get_state()
        segment.draws, self._latest = segment.draws + 1, segment


def is_checkpointed() -> bool:
    return _enclosing_checkpoint()[0] is not None


def _enclosing_checkpoint() -> tuple[dict[str, Any] | None, bool]:
    """Return the variables of torch's innermost checkpointing call, if there is one.

    The second value says that a gradient is being measured instead, whose shots are always new.
    """
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        module = frame.f_globals.get("__name__")
        if module == "torch.utils.checkpoint":
            return frame.f_locals, False
        if module == autograd.__name__:
            return None, True
    return None, False


def _recognised(record: deque[_Segment], subject: Tensor) -> _Segment | None:
    """Return the segment that began with ``subject``. Equal ones repeat from the last backwards."""
    checksum = _checksum(subject)
    candidates = [
        segment
        for segment in reversed(record)
        if segment.shape == subject.shape
        and math.isclose(segment.checksum, checksum, rel_tol=_SAME_VALUE)
    ]
    found = min(candidates, key=lambda segment: abs(segment.checksum - checksum), default=None)
    if found is not None:
        record.remove(found)
        record.appendleft(found)
    return found


def _checksum(values: Tensor) -> float:
    """Probabilities all have the same sum, so each is weighed by its place."""
    flat = values.detach().flatten().double()
    return float(flat.square() @ torch.arange(1, len(flat) + 1).to(flat))
