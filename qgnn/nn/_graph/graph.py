"""Check the graph that a layer is called with."""

from typing import Any

import numpy as np
from torch import Tensor

from qgnn._support.autograd import as_array, unwrapped
from qgnn._support.checks import check_count
from qgnn._support.memory import require_memory
from qgnn.operators._adjacency import check_edges, edge_list
from qgnn.sim._description.graph.topology import Topology, topology_of


def checked_graph(
    edge_index: Any, batch: Tensor | None, num_nodes: int | None, num_graphs: int | None
) -> tuple[Topology, Tensor]:
    """Return the graphs, and the edges ``[2, E]`` as they were listed."""
    edges, weights, stated = edge_list(edge_index, None)
    if weights is not None and (weights != 1).any():
        raise ValueError(
            "The sparse adjacency matrix has weights, which the circuit would ignore. Pass its "
            "edge_index, and multiply the angles of the edge gates by the weights."
        )
    graphs = None if batch is None else _graph_numbers(batch)
    if num_nodes is None and (graphs is not None or stated >= 0):
        num_nodes = stated if graphs is None else len(graphs)
    if num_nodes is None:
        has_indices = edges.numel() and not (edges.is_floating_point() or edges.is_complex())
        num_nodes = max(int(unwrapped(edges).max()) + 1, 0) if has_indices else 0
    check_count("num_nodes", num_nodes, 0)
    check_edges(edges, None, num_nodes)
    require_memory(100 * num_nodes, f"A graph of {num_nodes:,} nodes", "Number the nodes from 0")
    if graphs is not None and len(graphs) != num_nodes:
        raise ValueError(
            f"batch has {len(graphs):,} entries, for {num_nodes:,} nodes. Give it an ascending "
            "graph number for each node, as PyG's DataLoader does."
        )
    least = 1 if graphs is None else int(graphs.max(initial=-1)) + 1
    check_count("num_graphs", least if num_graphs is None else num_graphs, least)
    count = int(num_graphs or least)
    require_memory(100 * count, f"A batch of {count:,} graphs", "Number the graphs from 0")
    graphs = np.zeros(num_nodes, int) if graphs is None else graphs
    return topology_of(as_array(edges), graphs, count), edges.long()


def _graph_numbers(batch: Any) -> np.ndarray:
    numbers = as_array(batch) if isinstance(batch, Tensor) else np.zeros(())
    if numbers.ndim != 1 or (
        numbers.size and (numbers.dtype.kind not in "iu" or numbers.min() < 0)
    ):
        raise ValueError(
            "batch must be an integer tensor that gives each node's graph number, counted from 0, "
            "as PyG's DataLoader does."
        )
    return numbers
