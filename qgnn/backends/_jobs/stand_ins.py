"""Answers for a rehearsal, in which a device is sent nothing."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from qgnn._support.memory import MemoryLimitError, capped_at
from qgnn._support.random import RandomStream
from qgnn.backends._rehearsal import rehearse
from qgnn.backends._request import Request
from qgnn.backends._samples import Samples
from qgnn.backends._simulator.engine import amplitudes
from qgnn.backends._simulator.simulator import Simulator
from qgnn.sim._description.unroll import unrolled_size

Result = TypeVar("Result")
# Amplitudes times gates, and bytes. Either is about a second's work.
_MOST_WORK, _MOST_BYTES = 1e9, 5e8


def with_stand_ins(work: Callable[[], Result], backend: Any) -> Result:
    """Return the result of ``work`` on stand-in answers, and undo all that it changes."""
    results: list[Result] = []
    rehearse(work, backend, answer=stand_in, result=results.append)
    return results[0]


@torch.no_grad()
def stand_in(request: Request) -> Tensor:
    """Return the exact answer, so that the work takes its usual course.

    Where that is too costly, return unequal numbers. Equal ones could make a gradient vanish.
    """
    gates = sum(map(unrolled_size, request.program.gates()))
    if request.shortcut or request.n_circuits * gates * amplitudes(request.n_wires) < _MOST_WORK:
        exact = replace(request, shots=None, stream=RandomStream(0))
        try:
            with capped_at(_MOST_BYTES):
                return Simulator().execute(exact).cpu().double()
        except MemoryLimitError:
            pass
    shape = request.n_rows, len(request.bases.outcomes)
    generator = torch.Generator().manual_seed(0)
    if isinstance(request.bases, Samples):
        return torch.randint(2, shape, generator=generator, dtype=torch.float64)
    return (1 + torch.rand(shape, generator=generator, dtype=torch.float64)) / (2 * shape[1])
