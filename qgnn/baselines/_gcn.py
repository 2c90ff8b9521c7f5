"""The classical graph convolutional network."""

from typing import Any

from torch import Tensor
from torch_geometric.nn import models

from qgnn._checks import check_range
from qgnn._sparse import dropout


class GCN(models.GCN):
    """PyG's GCN with dropout on the input too, as in Kipf and Welling and in ``QGCN``.

    >>> sum(p.numel() for p in GCN(1433, 16, 7).convs[1].parameters())
    119
    """

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        num_layers: int = 2,
        dropout: float = 0.5,
        input_dropout: float | None = None,
    ) -> None:
        super().__init__(in_channels, hidden_channels, num_layers, out_channels, dropout=dropout)
        self.input_dropout = dropout if input_dropout is None else input_dropout
        check_range("input_dropout", self.input_dropout, 0, 1)

    def forward(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        x = dropout(x, self.input_dropout, self.training)
        return super().forward(x, edge_index, edge_weight, batch=batch)
