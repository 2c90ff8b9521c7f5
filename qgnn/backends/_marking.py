"""Requests whose simulation needs only a few chances, however wide the circuit is."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn.backends._backend import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._request import Request
from qgnn.circuits._program import Stage
from qgnn.circuits._search import flag_marked
from qgnn.sim._circuit import Circuit


def states_with(chances: np.ndarray | Tensor) -> Tensor:
    """Return a shortcut's states for wires that are only read as they are: ``[rows, values]``."""
    return torch.as_tensor(chances).clamp(min=0).sqrt().view(-1, 1, chances.shape[-1])


def certain_outcomes(backend: Backend, request: Request, outcomes: np.ndarray) -> np.ndarray:
    """Return the commonest outcome of each row, of circuits that ideally give ``outcomes``."""
    if not (backend._runs_every_gate or backend._is_noisy):
        backend._spend(request.n_rows, backend.shots)
        return outcomes

    def shortcut() -> Tensor:
        size = 2 ** len(request.read)
        require_memory(24 * len(outcomes) * size, f"Reading {request.name}", request.remedy)
        return states_with(torch.nn.functional.one_hot(torch.from_numpy(outcomes), size).double())

    return backend._run(replace(request, shortcut=shortcut)).argmax(1).numpy()


def marked_probability(
    backend: Backend,
    request: Request,
    marking: Circuit,
    shortcut: Callable[[], float],
    stepwise: Callable[[str], float] | None = None,
) -> float:
    """Return how often the state is one whose sign ``marking`` changes, which is written on a flag.

    ``shortcut`` and ``stepwise`` give that chance, in place of the request's own.
    """
    program = request.program
    flag = program.n_wires

    def flagged(stages: Callable[[], Iterator[Stage]]) -> Callable[[], Iterator[Stage]]:
        return lambda: iter([*stages(), ("COMPARE", flag_marked(marking, flag))])

    def states(chance: float) -> Tensor:
        return states_with(np.array([1 - chance, chance]))

    wider = replace(
        program,
        registers={**program.registers, "marked": 1},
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
