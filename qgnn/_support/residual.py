"""The classical parts that let a stack of graph convolutions be deep."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import Linear

from qgnn._support.checks import check_choice


class _NodeBatchNorm(torch.nn.BatchNorm1d):
    """Takes ``[..., N, channels]``, and normalises each channel over all nodes."""

    def forward(self, x: Tensor) -> Tensor:
        if self.training and x.shape[:-1].numel() == 1:
            raise ValueError(
                "A batch has only one node, which norm='batch' cannot normalise. Use larger "
                "batches, or norm='layer'."
            )
        return super().forward(x.flatten(0, -2)).view(x.shape)


def norm_layer(norm: str | None, channels: int) -> torch.nn.Module:
    check_choice("norm", norm, (None, "batch", "layer"))
    if norm is None:
        return torch.nn.Identity()
    return _NodeBatchNorm(channels) if norm == "batch" else torch.nn.LayerNorm(channels)


def check_has_place(norm: str | None, n_places: int) -> None:
    if norm is not None and not n_places:
        raise ValueError(
            "norm acts on the values between layers, and this model has none. Add a layer, pass "
            "residual=True, or leave norm out."
        )


def reset_norms(norms: torch.nn.ModuleList) -> None:
    for norm in norms:
        if not isinstance(norm, torch.nn.Identity):
            norm.reset_parameters()  # type: ignore[operator]


def mixes_nodes(norm: torch.nn.Module) -> bool:
    """Return whether a node's output depends on which other nodes are passed with it."""
    return isinstance(norm, _NodeBatchNorm | torch.nn.SyncBatchNorm) and norm.training


class ResidualPaths(torch.nn.Module):
    """Everything in a residual network but its convolutions and norms, none of which sees an edge.

    The network is ``first``, then one block for each convolution, then ``last``. Block k maps h to

        h + dropout(ReLU(norm(conv(h) + skips[k](h)))).
    """

    def __init__(self, in_channels: int, width: int, out_channels: int, n_blocks: int) -> None:
        super().__init__()
        self.first = Linear(in_channels, width)
        self.skips: Any = torch.nn.ModuleList(Linear(width, width) for _ in range(n_blocks))
        self.last = Linear(width, out_channels)

    def reset_parameters(self) -> None:
        for layer in (self.first, *self.skips, self.last):
            layer.reset_parameters()

    def block(
        self, number: int, h: Tensor, convolved: Tensor, norm: torch.nn.Module, dropout: float
    ) -> Tensor:
        update = norm(convolved + self.skips[number](h)).relu()
        return h + torch.nn.functional.dropout(update, dropout, self.training)
