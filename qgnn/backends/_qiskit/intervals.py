"""The standard error of anything that is computed from counts, by the bootstrap.

The work is repeated on answers that are drawn from the counts which it had, with the calibration
and the extrapolation moved by their own errors. Nothing more is sent.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.warnings import warn
from qgnn.backends._qiskit.estimates import Estimates
from qgnn.backends._rehearsal import rehearse
from qgnn.backends._request import Request

# The standard error is then itself right to 5%.
_REPETITIONS = 200


def standard_errors(work: Callable[[], Tensor], recorded: Sequence[Estimates]) -> Tensor:
    random, results = np.random.default_rng(0), list[Tensor]()
    replay = _Replay(recorded, random)
    for _ in range(_REPETITIONS):
        replay.restart()
        rehearse(work, answer=replay, result=results.append)
    if replay.has_other_circuits:
        warn(
            "Some circuits of this work depend on the counts of earlier ones, as in stacked "
            "quantum layers. The errors leave out what passes through those circuits."
        )
    stacked = torch.stack(results)
    return (
        stacked if stacked.is_floating_point() or stacked.is_complex() else stacked.double()
    ).std(0)


class _Replay:
    def __init__(self, recorded: Sequence[Estimates], random: np.random.Generator) -> None:
        self._recorded, self._random = recorded, random
        self._repetitions, self.has_other_circuits = 0, False

    def restart(self) -> None:
        self._waiting, self._moves = iter(self._recorded), dict[Any, np.ndarray]()
        self._repetitions += 1

    def __call__(self, request: Request) -> Tensor:
        estimates = next(self._waiting, None)
        if estimates is None or _shape(estimates.request) != _shape(request):
            raise ValueError(
                "with_errors needs work that sends the same circuits whatever the counts, such as "
                "a forward pass in evaluation mode. Fit first, and pass only the measurement."
            )
        if self._repetitions == 1:
            old, new = (each.whole_circuit().angles for each in (estimates.request, request))
            self.has_other_circuits |= old.shape != new.shape or not torch.allclose(old, new)
        return torch.from_numpy(estimates.redrawn(self._random, self._moves))


def _shape(request: Request) -> tuple[Any, ...]:
    return request.name, request.n_rows, len(request.bases.outcomes)
