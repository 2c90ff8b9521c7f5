"""Requests whose simulation needs only a few chances, however wide the circuit is."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._request import Request
from qgnn.circuits._program import Stage
from qgnn.circuits._search import flag_below


def with_chances(chances: np.ndarray | Tensor) -> Tensor:
    """Return a shortcut's states for wires that are only read as they are: ``[rows, values]``."""
    return torch.as_tensor(chances).clamp(min=0).sqrt().view(-1, 1, chances.shape[-1])


def share_below(
    backend: Backend,
    request: Request,
    bound: int,
    shortcut: Callable[[], float],
    stepwise: Callable[[str], float] | None = None,
) -> float:
    """Return how often the read wires hold less than ``bound``; a comparator writes it on a flag.

    ``shortcut`` and ``stepwise`` give that chance, in place of the request's own.
    """
    program = request.program
    flag, n_wires = program.n_wires, program.n_wires + 1

    def flagged(stages: Callable[[], Iterator[Stage]]) -> Callable[[], Iterator[Stage]]:
        return lambda: iter(
            [*stages(), ("COMPARE", flag_below(flag, request.read, bound, n_wires))]
        )

    def states(chance: float) -> Tensor:
        return with_chances(np.array([1 - chance, chance]))

    wider = replace(
        program,
        registers={**program.registers, "below": 1},
        stages=flagged(program.stages),
        outline=program.outline and flagged(program.outline),
    )
    compared = replace(
        request,
        program=wider,
        read=[flag],
        bases=Standard(1),
        shortcut=lambda: states(shortcut()),
        stepwise=stepwise and (lambda engine: states(stepwise(engine))),
    )
    return float(backend._run(compared)[0, 1])
