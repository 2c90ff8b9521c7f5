"""From a register's amplitudes to outcome probabilities."""

import torch
from torch import Tensor


def unit_rows(values: Tensor) -> Tensor:
    """Scale each row to length one without overflow; a zero row stays zero."""
    largest = values.detach().abs().amax(-1, keepdim=True)
    live = largest >= torch.finfo(largest.dtype).tiny
    scaled = values / torch.where(live, largest, 1)
    return scaled / torch.where(live, torch.linalg.vector_norm(scaled, dim=-1, keepdim=True), 1)


def squared(amplitudes: Tensor) -> Tensor:
    if amplitudes.is_complex():
        return amplitudes.real.square() + amplitudes.imag.square()
    return amplitudes * amplitudes


def nonnegative(frequencies: Tensor) -> Tensor:
    """Raise to zero what readout mitigation or rounding has left below it.

    An outcome that no shot gave must keep its gradient, which ``clamp`` drops from torch 2.14 on.
    """
    return torch.where(frequencies < 0, 0, frequencies)


def conditional(weights: Tensor) -> Tensor:
    """Normalise each node's weights. A node that was never seen gets the uniform distribution."""
    totals = weights.sum(-1, keepdim=True)
    seen = totals > torch.finfo(totals.dtype).tiny ** 0.5
    return torch.where(seen, weights / torch.where(seen, totals, 1), 1 / weights.shape[-1])
