"""Answers that know the variance of any observable that is made of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qgnn.backends._accounting import shots_per_estimate
from qgnn.backends._backend import Backend
from qgnn.backends._receipts import collecting_receipts
from qgnn.backends._request import Request
from qgnn.backends._running import run_requests


@dataclass(frozen=True)
class Measured:
    """The ``answer`` to a ``request``. Each of its entries is estimated from ``shots``."""

    request: Request
    answer: Tensor
    shots: int | None
    # A backend that mitigates errors knows the variance better than the frequencies tell it.
    mitigated_variance: Callable[..., np.ndarray] | None

    def variance(self, shape: Sequence[int], values: Tensor, with_bias: bool = False) -> Tensor:
        """Return the variance of ``(answer.view(*shape, -1) * values).sum(-1)``.

        ``with_bias`` adds the errors of any mitigation, which more shots would not lower.
        """
        frequencies = self.answer.view(*shape, self.answer.shape[-1])
        if self.mitigated_variance is None:
            return self.request.bases.variance(frequencies, values, self.shots)
        rows = torch.arange(len(self.answer)).view(*shape, 1)
        rows, each = torch.broadcast_tensors(rows, values.detach().cpu())
        flat = rows[..., 0].flatten().numpy(), each.flatten(0, -2).numpy(force=True)
        variance = torch.from_numpy(self.mitigated_variance(*flat, with_bias))
        return variance.view(rows.shape[:-1]).to(values.device)


def measure(backend: Backend, requests: Sequence[Request]) -> list[Measured]:
    with collecting_receipts(requests) as receipts:
        answers = run_requests(backend, requests)
    variances = (next((each.variance for each in some if each.variance), None) for some in receipts)
    return [
        Measured(request, answer, shots_per_estimate(backend, request), variance)
        for request, answer, variance in zip(requests, answers, variances, strict=True)
    ]
