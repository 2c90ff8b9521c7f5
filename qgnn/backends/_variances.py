"""Answers that know the variance of any observable that is made of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._request import Request


@dataclass(frozen=True)
class Measured:
    """The ``answer`` to a ``request``. Each of its entries is estimated from ``shots``."""

    request: Request
    answer: Tensor
    shots: int | None

    def variance(self, shape: Sequence[int], values: Tensor, with_bias: bool = False) -> Tensor:
        """Return the variance of ``(answer.view(*shape, -1) * values).sum(-1)``.

        ``with_bias`` adds the errors of any mitigation, which more shots would not lower.
        """
        frequencies = self.answer.view(*shape, self.answer.shape[-1])
        if not self.request.variances:
            return self.request.bases.variance(frequencies, values, self.shots)
        rows = torch.arange(len(self.answer)).view(*shape, 1)
        rows, each = torch.broadcast_tensors(rows, values.detach().cpu())
        flat = rows[..., 0].flatten().numpy(), each.flatten(0, -2).numpy(force=True)
        variance = torch.from_numpy(self.request.variances[0](*flat, with_bias))
        return variance.view(rows.shape[:-1]).to(values.device)


def measure(backend: Backend, requests: Sequence[Request]) -> list[Measured]:
    requests = [replace(request, variances=[]) for request in requests]
    answers = backend._run_requests(requests)
    return [
        Measured(request, answer, backend._shots_per_estimate(request))
        for request, answer in zip(requests, answers, strict=True)
    ]
