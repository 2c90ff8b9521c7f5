"""Classical models of whole graphs, with the same readout as ``GraphCircuitNet``."""

import torch
from torch import Tensor
from torch_geometric.nn import MLP, GINEConv

from qgnn._support.checks import check_count
from qgnn._support.readout import Readout, checked_rows


class GINE(torch.nn.Module):
    """A graph isomorphism network with edge features, as the baseline for ``GraphCircuitNet``.

    The model has residual layers of PyG's ``GINEConv``, followed by the same pooling and multilayer
    perceptron as :class:`~qgnn.nn.GraphCircuitNet`.

    Args:
        in_channels: The number of features per node.
        out_channels: The number of outputs per graph.
        edge_dim: The number of features per edge, or 0 to ignore edge features.
        layers: The number of ``GINEConv`` layers.
        width: The number of channels in each of those layers.
        hidden_channels: The width of the perceptron's hidden layer.
        dropout: The dropout rate on the perceptron's input.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> GINE(5, 1, 4)(torch.rand(3, 5), path, torch.rand(4, 4)).shape
    torch.Size([1, 1])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        edge_dim: int,
        layers: int = 3,
        *,
        width: int = 64,
        hidden_channels: int = 64,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        for name, count in (("in_channels", in_channels), ("layers", layers), ("width", width)):
            check_count(name, count)
        check_count("edge_dim", edge_dim, 0)
        self.edge_dim, self.first = edge_dim, torch.nn.Linear(in_channels, width)
        self.convs = torch.nn.ModuleList(
            GINEConv(MLP([width] * 3, norm=None), edge_dim=edge_dim or 1) for _ in range(layers)
        )
        self.readout = Readout(width, hidden_channels, out_channels, dropout)

    def reset_parameters(self) -> None:
        for part in (self.first, *self.convs, self.readout):
            part.reset_parameters()

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        num_graphs: int | None = None,
    ) -> Tensor:
        """Return ``[graphs, out_channels]``, as :meth:`qgnn.nn.GraphCircuitNet.forward` does."""
        count, dtype = edge_index.shape[1], self.first.weight.dtype
        x = self.first(checked_rows("x", x, len(x), self.first.in_features, dtype))
        edge_attr = checked_rows("edge_attr", edge_attr, count, self.edge_dim, dtype)
        edge_attr = edge_attr if self.edge_dim else x.new_ones(count, 1)
        for conv in self.convs:
            x = x + conv(x, edge_index, edge_attr).relu()
        return self.readout(x, batch, num_graphs)


class FeatureCounts(torch.nn.Module):
    """A control model for whole graphs, which ignores the edges.

    A multilayer perceptron sees only the sum, mean and maximum of each node feature in a graph. For
    one-hot features, such as the elements of atoms, the sums are counts.

    Args:
        in_channels: The number of features per node.
        out_channels: The number of outputs per graph.
        hidden_channels: The width of the perceptron's hidden layer.
        dropout: The dropout rate on the perceptron's input.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        hidden_channels: int = 64,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        check_count("in_channels", in_channels)
        self.in_channels = in_channels
        self.readout = Readout(in_channels, hidden_channels, out_channels, dropout)

    def reset_parameters(self) -> None:
        self.readout.reset_parameters()

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        batch: Tensor | None = None,
        num_graphs: int | None = None,
    ) -> Tensor:
        """Return ``[graphs, out_channels]``. ``edge_index`` is accepted and ignored."""
        x = checked_rows("x", x, len(x), self.in_channels, self.readout.last.weight.dtype)
        return self.readout(x, batch, num_graphs)
