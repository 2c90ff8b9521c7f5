"""Turn the embeddings of two nodes into the outputs for their pair."""

import torch
from torch import Tensor

_HIDDEN = 64


class InnerProduct(torch.nn.Module):
    """The logit scale·⟨a, b⟩ + bias.

    For directed links it gains skew·(⟨a₁, b₂⟩ - ⟨a₂, b₁⟩), where 1 and 2 are the halves of an
    embedding. That term changes its sign with the direction.
    """

    def __init__(self, directed: bool) -> None:
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(1.0))
        self.bias = torch.nn.Parameter(torch.tensor(0.0))
        self.skew = torch.nn.Parameter(torch.tensor(0.1)) if directed else None

    def forward(self, sources: Tensor, targets: Tensor) -> Tensor:
        return (self._queries(sources) * targets).sum(1, keepdim=True) + self.bias

    def of_all_pairs(self, sources: Tensor, targets: Tensor) -> Tensor:
        """Return the logits ``[sources, targets]``, as one matrix product."""
        return self._queries(sources) @ targets.T + self.bias

    def _queries(self, sources: Tensor) -> Tensor:
        if self.skew is None:
            return self.scale * sources
        half = sources.shape[1] // 2
        first, second, odd = sources[:, :half], sources[:, half : 2 * half], sources[:, 2 * half :]
        return self.scale * sources + self.skew * torch.cat([-second, first, 0 * odd], 1)


class PairMLP(torch.nn.Module):
    """A perceptron with one hidden layer. Unless ``directed``, the order of a pair is ignored."""

    def __init__(self, outputs: int, directed: bool) -> None:
        super().__init__()
        self.directed = directed
        self.hidden = torch.nn.LazyLinear(_HIDDEN)
        self.last = torch.nn.Linear(_HIDDEN, outputs)

    def forward(self, sources: Tensor, targets: Tensor) -> Tensor:
        parts = [sources + targets, sources * targets, (sources - targets).abs()]
        if self.directed:
            parts.append(sources - targets)
        return self.last(self.hidden(torch.cat(parts, 1)).relu())
