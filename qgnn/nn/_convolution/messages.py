"""The layer's side of PyG's ``MessagePassing``: keywords, masks and hooks."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from qgnn._support.messages import Message
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.operators._encoding import BlockEncoding

WRONG_NODE_DIM = "The nodes must be the second-to-last dimension of x. Leave node_dim unset."
_HOOKS = [
    f"_{step}_forward{when}_hooks"
    for step in ("propagate", "message", "aggregate")
    for when in ("", "_pre")
]


class LinearMessages(MessagePassing):
    """Sums weighted features, which is the message passing that a block encoding can do."""

    def __init__(self, **keywords: Any) -> None:
        aggr = keywords.setdefault("aggr", "add")
        if aggr not in ("add", "sum", "mean"):
            raise ValueError(
                f"aggr is {aggr!r}, but a circuit can only aggregate linearly. Use 'add' or 'mean'."
            )
        if keywords.get("node_dim", -2) not in (-2, 0):
            raise ValueError(WRONG_NODE_DIM)
        super().__init__(**keywords)

    __repr__ = torch.nn.Module.__repr__

    def message(self, x_j: Tensor, edge_weight: Tensor) -> Tensor:
        """Return each edge's message, which is its source node's features times its weight."""
        return edge_weight.view(-1, 1) * x_j

    def _send(self, x: Tensor, edges: Tensor, weights: Tensor) -> Tensor:
        if self.aggr == "mean":
            # The weights already divide by the in-degree. PyG divides again, so undo it here.
            weights = weights * edges[1].bincount()[edges[1]]
        edges = edges if self.flow == "source_to_target" else edges.flip(0)
        # propagate_type: (x: Tensor, edge_weight: Tensor)
        return self.propagate(edges, x=x, edge_weight=weights)

    def _watched(self, operator: GraphOperator) -> GraphOperator:
        """Return ``operator``, or a copy that calls ``propagate`` if masks or hooks need that."""
        is_plain = type(self).message is LinearMessages.message and not self.explain
        if is_plain and not any(getattr(self, name) for name in _HOOKS):
            return operator
        return _Propagated(self, operator)


class FurtherHop(MessagePassing):
    """An empty layer that makes PyG count one more hop, for one more step of a filter."""


class _Propagated(GraphOperator):
    def __init__(self, layer: LinearMessages, operator: GraphOperator) -> None:
        if isinstance(operator._source, BlockEncoding):
            _refuse("a fixed BlockEncoding")
        vars(self).update(vars(operator))
        self._layer = layer

    def _step(self, x: Tensor) -> Tensor:
        return self._layer._send(x, self.adjacency.edges, self.adjacency.weights)

    def row_sums(self) -> Tensor:
        return self @ self._ones()

    def within(self, nodes: slice) -> NoReturn:
        _refuse("a device or noise")

    def gates(self) -> NoReturn:
        _refuse("full_register")


def _refuse(where: str) -> NoReturn:
    raise ValueError(
        f"Edge masks and message hooks cannot change the gates that run with {where}. "
        + Message("Use the default simulator and encoding, or `per_node=True`.")
    )
