"""Check what a layer is called with."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.checks import check_finite
from qgnn._support.sparse import HALVES, is_sparse, to_csr
from qgnn.operators._adjacency import edge_list
from qgnn.operators._graphs import adjacency_matrix
from qgnn.sim._engines.states import FLOAT_DTYPES


def checked_features(x: Tensor, in_channels: int) -> Tensor:
    if isinstance(x, tuple | list) and len(x) == 2:
        raise ValueError(
            "x is a pair of tensors, but this layer, like GCNConv, does not support bipartite "
            "graphs. Use SAGEConv for edges between two types of node."
        )
    if not isinstance(x, Tensor):
        raise TypeError(f"x is a {type(x).__name__}; pass a tensor of node features [N, C].")
    if x.dim() < 2 or in_channels not in (-1, x.shape[-1]):
        raise ValueError(
            f"x has shape {list(x.shape)}, but the layer has in_channels={in_channels}. Pass "
            f"features of width {in_channels}, one row per node."
        )
    if x.dtype not in (*FLOAT_DTYPES, *HALVES):
        raise ValueError(f"x is {x.dtype}; pass single or double precision, such as x.float().")
    if is_sparse(x):
        x = to_csr(x)
    check_finite("x", x.values() if is_sparse(x) else x)
    return x


def checked_nodes(nodes: Any, x: Tensor) -> Tensor | None:
    """Return the wanted nodes as indices. ``nodes`` may be indices or a mask."""
    if nodes is None:
        return None
    nodes, size = torch.as_tensor(nodes, device=x.device), x.shape[-2]
    if nodes.dtype == torch.bool and nodes.shape == (size,):
        return nodes.nonzero()[:, 0]
    integral = not (nodes.is_floating_point() or nodes.dtype == torch.bool) or not nodes.numel()
    if not (integral and nodes.dim() == 1 and ((-size <= nodes) & (nodes < size)).all()):
        raise ValueError(f"nodes must be a mask of the {size} nodes, or a list of their indices.")
    return nodes.long()


def as_data(graph: Any) -> Data:
    """Return any form of graph as a PyG ``Data`` with ``edge_index``.

    A tuple of a layer's arguments, ``(x, edge_index, ...)``, counts as a graph too.
    """
    if isinstance(graph, tuple) and len(graph) > 1 and isinstance(graph[1], Tensor):
        x, edges, weights = graph[0], graph[1], graph[2] if len(graph) > 2 else None
        if edges.dim() == 2:
            edges, weights, _ = edge_list(edges, weights)
            num_nodes = int(edges.max()) + 1 if x is None else len(x)
            return Data(x, edges, edge_weight=weights, num_nodes=num_nodes)
    if isinstance(graph, Data) and "edge_index" in graph:
        return graph
    entries = adjacency_matrix(graph).tocoo()
    return Data(
        x=graph.x if isinstance(graph, Data) else None,
        edge_index=torch.from_numpy(np.stack([entries.row, entries.col])).long(),
        edge_weight=torch.from_numpy(entries.data).float(),
        num_nodes=entries.shape[0],
    )
