"""Divide one graph into parts, each of which gives exact outputs on the nodes assigned to it."""

import numpy as np
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import k_hop_subgraph, to_scipy_sparse_matrix

from qgnn._support.sparse import is_sparse, take_rows

MASKS = ("train_mask", "val_mask", "test_mask")


def partition(graph: Data, count: int, hops: int) -> list[Data]:
    """Return ``count`` parts, each with all nodes up to ``hops`` + 1 edges away from its core.

    The outermost nodes are there only to give the others their true degrees. The cores follow the
    reverse Cuthill-McKee order, which keeps neighbours together.
    """
    size = graph.num_nodes
    order = reverse_cuthill_mckee(to_scipy_sparse_matrix(graph.edge_index, num_nodes=size).tocsr())
    cores = np.array_split(order.astype(np.int64), min(count, size))
    return [_part(graph, torch.from_numpy(core), hops) for core in cores]


def _part(graph: Data, core: Tensor, hops: int) -> Data:
    nodes, edges, places, kept = k_hop_subgraph(
        core, hops + 1, graph.edge_index, relabel_nodes=True, num_nodes=graph.num_nodes
    )
    is_core = torch.zeros(len(nodes), dtype=torch.bool).index_fill_(0, places, True)
    x = take_rows(graph.x, nodes) if is_sparse(graph.x) else graph.x[nodes]
    masks = {key: graph[key][nodes] & is_core for key in MASKS if key in graph}
    of_edges = {key: graph[key][kept] for key in ("edge_weight", "edge_attr") if key in graph}
    return Data(x, edges, y=graph.y[nodes], **masks, **of_edges)
