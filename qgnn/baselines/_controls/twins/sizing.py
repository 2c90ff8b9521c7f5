"""Linear layers with any number of trained parameters, so that a twin can match a circuit's.

A circuit often has far fewer angles than a weight matrix of its width has entries. A narrow layer
with as few would lose most of its input. Here the matrix keeps its size and rank, and its entries
share weights, as in Chen et al., "Compressing neural networks with the hashing trick" (2015):

    W[i, j] = s[i, j] · w[h(i, j)],   with fixed random signs s and a fixed random assignment h.
"""

from bisect import bisect_left
from collections.abc import Callable
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.nn import Module, ModuleList, Parameter

Shapes = list[tuple[int, int]]
_LEAST_WIDTH = 8


class SizedLinear(Module):
    """A linear layer with ``count`` trained parameters, or an ordinary one if that has fewer.

    With a count of 0 it is a fixed random map, the counterpart of a circuit without weights.
    """

    signs: Tensor
    assignment: Tensor

    def __init__(self, n_in: int, n_out: int, count: int) -> None:
        super().__init__()
        has_bias = count > min(3, n_in) * n_out
        n_weights = min(count - n_out * has_bias, n_in * n_out) or n_in * n_out
        self.is_shared = n_weights < n_in * n_out
        # Glorot's scale. No weight starts near 0, since it may stand for many entries.
        weights = (torch.rand(n_weights) + 0.5) * (2 / (n_in + n_out)) ** 0.5
        self.weights = Parameter(weights, requires_grad=count > 0)
        self.bias = Parameter(torch.zeros(n_out), requires_grad=has_bias)
        self.register_buffer("signs", torch.randint(2, (n_in, n_out)) * 2.0 - 1)
        self.register_buffer("assignment", torch.randperm(n_in * n_out) % n_weights)

    def forward(self, x: Tensor) -> Tensor:
        return self.product(x) + self.bias

    def product(self, x: Tensor) -> Tensor:
        matrix = self.weights.index_select(0, self.assignment).view_as(self.signs) * self.signs
        return x.to(matrix.dtype) @ matrix


def plain_count(shapes: Shapes) -> int:
    """Return how many parameters ordinary linear layers of these shapes have."""
    return sum((n_in + 1) * n_out for n_in, n_out in shapes)


def sized_layers(shapes_at: Callable[[int], Shapes], count: int) -> ModuleList:
    """Return the narrowest layers that hold ``count`` parameters, and give each its share."""
    widths = range(_LEAST_WIDTH, _LEAST_WIDTH + count + 1)
    place = bisect_left(widths, count, key=lambda width: plain_count(shapes_at(width)))
    shapes = shapes_at(widths[min(place, count)])
    ends = list(accumulate((plain_count([shape]) for shape in shapes), initial=0))
    shares = (stop - start for start, stop in pairwise(count * end // ends[-1] for end in ends))
    return ModuleList(SizedLinear(*shape, n) for shape, n in zip(shapes, shares, strict=True))


def perceptron(n_in: int, n_out: int, count: int) -> torch.nn.Sequential:
    first, last = sized_layers(lambda width: [(n_in, width), (width, n_out)], count)
    return torch.nn.Sequential(first, torch.nn.SiLU(), last)
