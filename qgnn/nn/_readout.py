"""From the feature register's amplitudes to outcome probabilities and output channels."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from qgnn.circuits._amplitudes import unit_rows

# Keeps the square root's slope finite for an outcome that has no probability.
_FLOOR = 0.01
# Between the median and the mean of sqrt(K·p) over random real states.
_CENTRE = 0.75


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
        return probabilities @ _pooling(size, count, probabilities.dtype, probabilities.device)

    def given_node(self, amplitudes: Tensor) -> Tensor:
        """Return each node's outcome chances from the amplitudes of ``rows``, at any scale."""
        weights = self.pool(squared(amplitudes))
        totals = weights.sum(-1, keepdim=True)
        if totals.numel():
            lowest, highest = totals.detach().aminmax()
            if lowest.item() > 1e-15 and highest.item() < 1e15:
                return weights / totals
        return conditional(self.pool(squared(unit_rows(amplitudes))))


def squared(amplitudes: Tensor) -> Tensor:
    if amplitudes.is_complex():
        return amplitudes.real.square() + amplitudes.imag.square()
    return amplitudes.square()


def conditional(weights: Tensor) -> Tensor:
    """Normalise each node's weights. A node that was never seen gets the uniform distribution."""
    totals = weights.sum(-1, keepdim=True)
    seen = totals > torch.finfo(totals.dtype).tiny ** 0.5
    return torch.where(seen, weights / torch.where(seen, totals, 1), 1 / weights.shape[-1])


def magnitudes(probabilities: Tensor, n_channels: int) -> Tensor:
    """Return sqrt(K·p) for K outcomes, centred so that a ReLU passes about half of them."""
    scaled = probabilities[..., :n_channels] * probabilities.shape[-1]
    return (scaled + _FLOOR).sqrt() - _CENTRE


@lru_cache(maxsize=32)
def _pooling(size: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(count, dtype=dtype, device=device).repeat_interleave(size // count, 0)
