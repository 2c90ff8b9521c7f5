"""Check the features of edges, and give each undirected edge one row of them."""

from typing import Any

from torch import Tensor
from torch_geometric.utils import coalesce

from qgnn._support.checks import check_finite
from qgnn._support.sparse import as_dense
from qgnn.operators._adjacency import edge_list


def weighted_features(
    edge_attr: Tensor | None, edge_dim: int, edge_index: Any, edge_weight: Tensor | None, x: Tensor
) -> Tensor | None:
    """Return each edge's weight times the mean of its two directions' features.

    The edges are in the order of ``each_edge_once``.
    """
    if edge_attr is None and not edge_dim:
        return None
    if not isinstance(edge_attr, Tensor):
        raise ValueError(
            "edge_attr is missing. Pass it by name, or build the layer without edge_dim."
        )
    edges, weights, stated = edge_list(edge_index, edge_weight)
    if stated >= 0:
        raise ValueError("With edge_attr, pass edge_index as [2, E], and not as a sparse matrix.")
    features = as_dense(edge_attr)
    features = features[:, None] if features.dim() == 1 else features
    if features.shape != (edges.shape[1], edge_dim) or features.is_complex():
        raise ValueError(
            f"edge_attr is {edge_attr.dtype} of shape {list(edge_attr.shape)}, but there are "
            f"{edges.shape[1]} edges and the layer has edge_dim={edge_dim or None}. Pass one real "
            "row for each edge, and build the layer with its width as edge_dim."
        )
    check_finite("edge_attr", features)
    features = features.to(x.dtype) * (1 if weights is None else weights.to(x.dtype)[:, None])
    apart = edges[0] != edges[1]
    return coalesce(edges[:, apart].long().sort(0).values, features[apart] / 2, len(x))[1]
