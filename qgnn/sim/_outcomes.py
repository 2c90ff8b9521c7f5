"""From a register's amplitudes to outcome probabilities."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Outcomes:
    """The first ``kept`` of ``n_wires`` are read. The rest are ignored, or must be zero."""

    n_wires: int
    kept: int
    postselect: bool

    @property
    def rows(self) -> range:
        """The basis states that count."""
        return range(0, 2**self.n_wires, 2 ** (self.n_wires - self.kept) if self.postselect else 1)

    def pool(self, probabilities: Tensor) -> Tensor:
        """Sum the probabilities of ``rows`` into one per outcome."""
        size, count = probabilities.shape[-1], 2**self.kept
        if size == count:
            return probabilities
        if count > 32:
            return probabilities.unflatten(-1, (count, -1)).sum(-1)
        # Much quicker than summing over a short last dimension.
        eye = torch.eye(count, dtype=probabilities.dtype, device=probabilities.device)
        return probabilities @ eye.repeat_interleave(size // count, 0)

    def given_node(self, amplitudes: Tensor) -> Tensor:
        """Return each node's outcome probabilities from amplitudes of ``rows``, at any scale."""
        return conditional(self.pool(squared(unit_rows(amplitudes))))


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
