"""Classical graph convolutional networks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import Linear, SimpleConv, models
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from qgnn._support.checks import check_range
from qgnn._support.residual import ResidualPaths, check_has_place, norm_layer
from qgnn._support.sparse import HALVES, drop_rows, dropout, for_products
from qgnn.operators._adjacency import build_adjacency, checked_graph
from qgnn.operators._filters import apply_filters, held_powers

# GCNConv builds a message for each edge. Past this many, a residual network uses a sparse product.
_MOST_MESSAGES = 200_000


class GCN(models.GCN):
    """The graph convolutional network of Kipf and Welling, as the baseline for ``QGCN``.

    This is PyG's ``GCN`` with dropout on the input too, which the paper and ``QGCN`` both have.
    With ``residual`` it has the linear layers and skip paths of a residual ``QGCN``, and a
    ``GCNConv`` in place of each circuit.

    Args:
        in_channels: The number of features per node.
        hidden_channels: The width between layers.
        out_channels: The number of outputs per node.
        num_layers: The number of ``GCNConv`` layers.
        dropout: The dropout rate between layers.
        input_dropout: The dropout rate on the input features. The default is ``dropout``.
        residual: Whether each layer adds to its input instead of replacing it, as in
            :class:`~qgnn.nn.QGCN`.
        norm: The normalisation before each ReLU: ``"batch"``, ``"layer"`` or None.

    >>> GCN(5, 16, 7)(torch.rand(3, 5), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([3, 7])
    """

    # A class attribute, so that a pickled model that lacks it still runs.
    _is_residual = False

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        num_layers: int = 2,
        dropout: float = 0.5,
        input_dropout: float | None = None,
        *,
        residual: bool = False,
        norm: str | None = None,
    ) -> None:
        first, last = (hidden_channels,) * 2 if residual else (in_channels, out_channels)
        # A residual network normalises the adjacency once, for all its layers.
        options = {"normalize": False} if residual else {}
        super().__init__(first, hidden_channels, num_layers, last, dropout=dropout, **options)
        self.in_channels, self.out_channels = in_channels, out_channels
        self.norm, self._is_residual = norm, residual
        n_norms = len(self.convs) if residual else len(self.convs) - 1
        check_has_place(norm, n_norms)
        for index in range(n_norms):
            self.norms[index] = norm_layer(norm, hidden_channels)
        if residual:
            self.paths = ResidualPaths(in_channels, hidden_channels, out_channels, len(self.convs))
        self.input_dropout = dropout if input_dropout is None else input_dropout
        check_range("input_dropout", self.input_dropout, 0, 1)

    def forward(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """Return ``[N, out_channels]`` for the node features ``x`` ``[N, in_channels]``."""
        graph = checked_graph(edge_index, edge_weight, x)
        x = dropout(for_products(x), self.input_dropout, self.training)
        if not self._is_residual:
            return super().forward(x, *graph, batch=batch)
        x = self.paths.first(x)
        convolve = self._convolution(*graph, x)
        for block, (conv, norm) in enumerate(zip(self.convs, self.norms, strict=True)):
            x = self.paths.block(block, x, convolve(conv, x), norm, self.dropout.p)
        return self.paths.last(x)

    def _convolution(
        self, edges: Tensor, weights: Tensor | None, like: Tensor
    ) -> Callable[[Any, Tensor], Tensor]:
        """Return the function that applies one of ``convs`` on this graph."""
        size = like.shape[-2]
        if edges.shape[1] <= _MOST_MESSAGES or self.convs[0].explain or like.dtype in HALVES:
            graph = gcn_norm(edges, weights, size, dtype=like.dtype)
            return lambda conv, x: conv(x, *graph)
        matrix = build_adjacency(edges, weights, size, like, True, True)
        return lambda conv, x: matrix @ conv.lin(x) + conv.bias

    def inference(self, *args: Any, **kwargs: Any) -> Tensor:
        """Run PyG's layer-wise inference, which knows nothing of a residual network's paths."""
        if self._is_residual:
            raise ValueError("inference would leave out the skip paths. Call the model instead.")
        return super().inference(*args, **kwargs)

    def reset_parameters(self) -> None:
        """Reinitialise every layer."""
        super().reset_parameters()
        if self._is_residual:
            self.paths.reset_parameters()


class PolynomialGCN(torch.nn.Module):
    """The classical counterpart of a ``QGCN`` with a polynomial filter.

    The model applies a linear layer, the filter F = Σ powers[k]·Âᵏ, a ReLU and another linear
    layer. Â is the normalised adjacency matrix with self-loops. With ``powers=[1]`` the model
    ignores the edges, and is a multilayer perceptron.

    Args:
        in_channels: The number of features per node.
        hidden_channels: The width between the two linear layers.
        out_channels: The number of outputs per node.
        powers: The weights of the filter, or several lists of weights, as in
            :class:`~qgnn.nn.QGCLConv`. The default is Â².
        dropout: The dropout rate after the ReLU.
        input_dropout: The dropout rate on the input features. The default is ``dropout``.
        node_dropout: The probability that a node loses all its input features in a training step.
        train_powers: Whether ``powers`` is a trained parameter.
        filter_first: True applies the filter before the ReLU, like a ``QGCN`` whose first layer has
            ``powers``. False applies it after the ReLU, like a ``QGCN`` of a linear layer and a
            quantum layer.
    """

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        out_channels: int,
        powers: Sequence[float] | Sequence[Sequence[float]] = (0.0, 0.0, 1.0),
        dropout: float = 0.5,
        input_dropout: float | None = None,
        *,
        node_dropout: float = 0.0,
        train_powers: bool = False,
        filter_first: bool = True,
    ) -> None:
        super().__init__()
        self.powers, self.filter_first = held_powers(powers, train_powers), filter_first
        self.dropout, self.node_dropout = dropout, node_dropout
        self.input_dropout = dropout if input_dropout is None else input_dropout
        for name in ("dropout", "input_dropout", "node_dropout"):
            check_range(name, getattr(self, name), 0, 1)
        self.first = Linear(in_channels, hidden_channels, bias=False, weight_initializer="glorot")
        self.bias = torch.nn.Parameter(torch.zeros(hidden_channels))
        self.step = SimpleConv()
        self.last = Linear(hidden_channels, out_channels, weight_initializer="glorot")
        self._first_powers = self.powers.detach().clone() if train_powers else None

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the linear layers' weights again, and return a trained filter to its start."""
        self.first.reset_parameters()
        self.bias.zero_()
        self.last.reset_parameters()
        if self._first_powers is not None:
            self.powers.copy_(self._first_powers)

    def forward(self, x: Tensor, edge_index: Any, edge_weight: Tensor | None = None) -> Tensor:
        """Return ``[N, out_channels]`` for the node features ``x`` ``[N, in_channels]``."""
        edges, weights = checked_graph(edge_index, edge_weight, x)
        x = dropout(for_products(x), self.input_dropout, self.training)
        x = self.first(drop_rows(x, self.node_dropout, self.training))
        if self.filter_first:
            x = self._filtered(x, edges, weights)
        x = dropout((x + self.bias).relu(), self.dropout, self.training)
        return self.last(x if self.filter_first else self._filtered(x, edges, weights))

    def _filtered(self, x: Tensor, edges: Tensor, weights: Tensor | None) -> Tensor:
        filters = torch.atleast_2d(torch.as_tensor(self.powers, dtype=x.dtype, device=x.device))
        if self.step.explain or x.dtype in HALVES:
            graph = gcn_norm(edges, weights, x.shape[-2], dtype=x.dtype)
            return apply_filters(lambda features: self.step(features, *graph), x, filters)
        # Use the quantum layer's sparse product, which is several times as fast.
        matrix = build_adjacency(edges, weights, x.shape[-2], x, True, True, single_use=True)
        return apply_filters(matrix.__matmul__, x, filters)
