"""Reconstruct a state from counts: one setting for each value of row XOR column."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._matrix_bases import Pairs
from qgnn.backends._plan import is_simulated
from qgnn.backends._request import Request
from qgnn.backends._running import run_requests
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.answers import exact_states
from qgnn.sim._engines.outcomes import squared


def reconstruct_pure(backend: Backend, request: Request, size: int, phases: bool) -> Tensor:
    """Return each row's first ``size`` amplitudes, up to a phase, differentiably.

    Their squares sum to the fraction of shots that post-selection keeps. ``request.bases`` is
    replaced, and without ``phases`` the state is taken to be real.
    """
    return reconstruct_each_pure(backend, [request], size, phases)[0]


def reconstruct_each_pure(
    backend: Backend, requests: Sequence[Request], size: int, phases: bool
) -> list[Tensor]:
    """Return :func:`reconstruct_pure` of requests of one kind, which a device is sent together."""
    if not _has_exact_states(backend, requests[0]):
        return [*map(_nearest_pure, _measured_densities(backend, requests, size, phases))]
    found = (_exact_states(backend, request)[..., :size] for request in requests)
    return [s[:, 0] if s.shape[1] == 1 else _nearest_pure(s.mT @ s.conj()) for s in found]


def _nearest_pure(density: Tensor) -> Tensor:
    # One more product with the counts carries the gradient.
    leading = torch.linalg.eigh(density.detach())[1][..., -1:]
    state = (density @ leading)[..., 0]
    trace = density.diagonal(0, 1, 2).real.sum(-1, keepdim=True).clamp(min=0)
    return state * (trace / squared(state).sum(-1, keepdim=True).clamp(min=1e-300)).sqrt()


@torch.no_grad()
def reconstruct_mixed(backend: Backend, request: Request, size: int) -> Tensor:
    """Return F ``[size, R]`` with ρ = F·F†, for one circuit. Counts give only ρ's real part."""
    if _has_exact_states(backend, request):
        return _exact_states(backend, request)[0, :, :size].mT
    density = _measured_densities(backend, [request], size, phases=False)[0][0]
    # Counts need not form a state. The nearest one has the same vectors, and weights that are all
    # lowered by one amount, or to zero, so that their sum stays.
    weights, vectors = torch.linalg.eigh(density)
    excess = weights.flip(0).cumsum(0) - density.trace().clamp(min=0)
    amount = (excess / torch.arange(1, size + 1)).max()
    return vectors * (weights - amount).clamp(min=0).sqrt()


def _has_exact_states(backend: Backend, request: Request) -> bool:
    """Exact probabilities in every setting would only give back the amplitudes."""
    capabilities = backend.capabilities
    return not request.shots and capabilities.is_exact and is_simulated(request, capabilities)


def _exact_states(backend: Backend, request: Request) -> Tensor:
    return exact_states(request, Simulation(backend))


def _measured_densities(
    backend: Backend, requests: Sequence[Request], size: int, phases: bool
) -> list[Tensor]:
    pairs = Pairs.every(len(requests[0].read), size, phases)
    answers = run_requests(backend, [replace(request, bases=pairs) for request in requests])
    return [pairs.density(answer.double()) for answer in answers]
