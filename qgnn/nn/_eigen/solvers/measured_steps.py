"""Optimisers on a tree that see only counts. With r = ⟨t|H|ψ⟩ along the tangents t:

    natural gradient   v ← m·v - η·Σ r_a·t_a,   ψ ← ψ + v
    Newton's method    ψ ← ψ - Σ [(T - E + s)⁻¹·r]_a·t_a,   T_ab = ⟨t_a|H|t_b⟩, E = ⟨ψ|H|ψ⟩

Neither method waits for precise values, so the iterates keep wandering about the minimum. The
result is their mean over the later half of the steps, whose error falls as 1/√shots.
"""

from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from qgnn.backends._rehearsal import steps
from qgnn.nn._eigen.solvers.probes import Probe
from qgnn.sim._engines.outcomes import unit_rows

_MOMENTUM = 0.7
# With few shots, the step shrinks so that shot noise alone moves a state no further than this.
_MOST_JITTER = 0.15
# For each optimiser: the steps before the first check, and the default limit on steps.
FIRST_CHECK = {"natural": 40, "newton": 10}
MOST_STEPS = {"natural": 500, "newton": 60}


class Descent:
    """Lowers the expectation values of ``states`` ``[d, size]``, as measured by ``probe_at``."""

    def __init__(
        self, optimizer: str, probe_at: Callable[[Tensor], Probe], states: Tensor, rate: float
    ) -> None:
        self.steps, self.probe_at, self._rate = 0, probe_at, rate
        self._step = self._natural_step if optimizer == "natural" else self._newton_step
        self._recent, self._velocity = deque([states]), torch.zeros_like(states)

    def advance(self, until: int) -> Tensor:
        """Take steps until there are ``until`` in all, and return the result."""
        done = self.steps
        for step in steps(until - done):
            states = self._recent[-1]
            self._recent.append(unit_rows(states + self._step(self.probe_at(states), states)))
            self.steps = done + step + 1
            while len(self._recent) > (self.steps + 1) // 2:
                self._recent.popleft()
        return self.result

    @property
    def result(self) -> Tensor:
        return unit_rows(torch.stack(list(self._recent)).mean(0))

    def _natural_step(self, probe: Probe, states: Tensor) -> Tensor:
        tangents, (gradients, variance) = probe.gradients(states)
        rate = (_MOST_JITTER / variance.sum(-1, keepdim=True).sqrt()).clamp(max=self._rate)
        kept = self._velocity - (states.conj() * self._velocity).sum(-1, keepdim=True) * states
        self._velocity = _MOMENTUM * kept - rate * along(tangents, gradients)
        return self._velocity

    def _newton_step(self, probe: Probe, states: Tensor) -> Tensor:
        tangents, (matrix, variance) = probe.matrix(states)
        identity = torch.eye(matrix.shape[-1]).to(matrix)
        relative = matrix - matrix[:, :1, :1] * identity
        # The damping s starts at the norm of the noise, since smaller curvatures cannot be
        # measured. It doubles until the quadratic model cannot fall by more than s, so that no step
        # overshoots.
        damping = (2 * variance.sum(-1).mean(-1).sqrt() + 1e-13 / self._rate)[:, None, None]
        while (failed := torch.linalg.cholesky_ex(relative + damping * identity)[1]).any():
            damping = torch.where(failed[:, None, None] != 0, 2 * damping, damping)
        curvature = (relative + damping * identity)[:, 1:, 1:]
        return -along(tangents, torch.linalg.solve(curvature, matrix[:, 1:, :1])[..., 0])


def checkpoints(first: int, limit: int) -> Iterator[int]:
    """Yield step counts that grow by half, so that checks take a fixed fraction of the shots."""
    while first < limit:
        yield first
        first += (first + 1) // 2
    yield limit


def along(tangents: Tensor, lengths: Tensor) -> Tensor:
    return (lengths.to(tangents)[..., None] * tangents).sum(-2)
