"""Read a register's state from counts: one setting for each value of row XOR column."""

from dataclasses import replace

import torch
from torch import Tensor

from qgnn.backends import _simulation as simulation
from qgnn.backends._backend import Backend
from qgnn.backends._matrix_bases import Pairs
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs
from qgnn.sim._outcomes import squared


def read_pure(backend: Backend, request: Request, size: int, phases: bool) -> Tensor:
    """Return each row's first ``size`` amplitudes, up to a phase, differentiably.

    Their squares sum to the fraction of shots that passed. ``request.bases`` is replaced, and
    without ``phases`` the state is taken to be real.
    """
    if (states := _exact_states(backend, request)) is None:
        density = _measured_density(backend, request, size, phases)
    elif states.shape[1] == 1:
        return states[:, 0, :size]
    else:
        density = states[..., :size].mT @ states[..., :size].conj()
    # The pure state nearest to the counts. One more product with them carries the gradient.
    leading = torch.linalg.eigh(density.detach())[1][..., -1:]
    state = (density @ leading)[..., 0]
    passed = density.diagonal(0, 1, 2).real.sum(-1, keepdim=True).clamp(min=0)
    return state * (passed / squared(state).sum(-1, keepdim=True).clamp(min=1e-300)).sqrt()


@torch.no_grad()
def read_mixed(backend: Backend, request: Request, size: int) -> Tensor:
    """Return F ``[size, R]`` with ρ = F·F†, for one circuit. Counts give only ρ's real part."""
    if (states := _exact_states(backend, request)) is not None:
        return states[0, :, :size].mT
    density = _measured_density(backend, request, size, phases=False)[0]
    # Counts need not form a state. The nearest one has the same vectors, and weights that are all
    # lowered by one amount, or to zero, so that their sum stays.
    weights, vectors = torch.linalg.eigh(density)
    excess = weights.flip(0).cumsum(0) - density.trace().clamp(min=0)
    amount = (excess / torch.arange(1, size + 1)).max()
    return vectors * (weights - amount).clamp(min=0).sqrt()


def _exact_states(backend: Backend, request: Request) -> Tensor | None:
    """Exact probabilities in every setting would only give back the amplitudes."""
    if (
        request.shots
        or Needs.EXACT not in backend._granted_needs
        or not backend._is_simulated(request)
    ):
        return None
    backend._count_shortcut(request.n_rows)
    return simulation.states(request, backend._shortcut_conditions)


def _measured_density(backend: Backend, request: Request, size: int, phases: bool) -> Tensor:
    pairs = Pairs.every(len(request.read), size, phases)
    return pairs.density(backend._run_request(replace(request, bases=pairs)).double())
