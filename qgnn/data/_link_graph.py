"""Divide a graph into what a link predictor may see, and what it is to predict."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import coalesce, is_undirected

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn._support.sparse import is_sparse
from qgnn.data._read.text import listed

_OF_EDGES = "edge_weight", "edge_attr"
_PROBES = 4


def edges_of(graph: Data, key: str = "edge_index") -> np.ndarray:
    return checked_pairs(graph, key).long().numpy(force=True)


def checked_pairs(graph: Data, key: str) -> Tensor:
    pairs = graph.get(key)
    if not isinstance(pairs, Tensor) or pairs.dim() != 2 or len(pairs) != 2:
        raise ValueError(f"The graph has no {key} of shape [2, pairs]. List pairs of nodes there.")
    if pairs.numel() and (pairs.min() < 0 or pairs.max() >= graph.num_nodes):
        raise ValueError(
            f"{key} names nodes from {int(pairs.min())} to {int(pairs.max())}, but the graph has "
            f"{graph.num_nodes:,} nodes. Number them from 0, and give x a row for each."
        )
    return pairs


def has_direction(graph: Data) -> bool:
    """A file says so, and any other graph is directed if an edge lacks its reverse."""
    if "directed" in graph:
        return bool(graph.directed)
    return not is_undirected(coalesce(graph.edge_index.long()), num_nodes=graph.num_nodes)


def sides_of(graph: Data) -> np.ndarray | None:
    """Return the side of each node of a two-sided graph: 0, 1, or -1 if it is not known."""
    if "bipartite" not in graph:
        return None
    sides = torch.as_tensor(graph.bipartite).long().numpy(force=True)
    if sides.shape != (graph.num_nodes,) or (np.sort(sides[edges_of(graph)], 0).T != (0, 1)).any():
        raise ValueError(
            "bipartite must give each node the side 0 or 1, and every edge must join the two "
            "sides. Correct it, or remove it."
        )
    return sides


def take_edge_targets(
    graph: Data, attribute: Any, are_optional: bool
) -> tuple[np.ndarray, dict[str, Any] | None]:
    """Remove the edges' targets from the graph, and return the pairs with the targets, if any.

    ``attribute`` is what the user has named in a ``Data``. A trained model can do without it.
    """
    edges, is_read = edges_of(graph), "edge_target_names" in graph
    if attribute is not None and not isinstance(attribute, str):
        raise ValueError(Message("For a Data, `target` is one attribute's name, such as 'y'."))
    is_evident = is_read or "edge_label_index" not in graph
    name = attribute or ("edge_label" if is_evident and "edge_label" in graph else None)
    is_absent = name is None or (name not in graph and are_optional)
    if (is_absent or name == "edge_label") and "edge_label_index" in graph:
        edges = edges_of(graph, "edge_label_index")
    if is_absent:
        return edges, None
    y = graph.get(name)
    if not isinstance(y, Tensor) or y.shape[:1] != edges.shape[1:]:
        fitting = [k for k, v in graph if isinstance(v, Tensor) and v.shape[:1] == edges.shape[1:]]
        raise ValueError(
            f"The graph has no tensor {name!r} with a row for each of its {edges.shape[1]:,} "
            "edges. "
            + (Message("Set `target` to one of {}.", listed(fitting)) if fitting else "Add one.")
        )
    del graph[name]
    for key in _OF_EDGES:
        if key in graph and _holds(graph[key], y):
            raise ValueError(
                f"{key} holds the target {name!r} too, so the network would be given the answers. "
                f"Remove it from {key}."
            )
    names, classes = graph.get("edge_target_names"), graph.get("edge_class_names")
    return edges, {"y": y, "target_names": names, "class_names": classes}


def _holds(values: Tensor, y: Tensor) -> bool:
    """Return whether a column of ``values`` is a copy of a target that is not constant."""
    if len(values) != len(y):
        return False
    columns, targets = (each.reshape(len(y), -1).T.double() for each in (values, y))
    return any(torch.equal(c, t) and bool((t != t[0]).any()) for c in columns for t in targets)


def inputs_of(graph: Data, kept: Tensor) -> Data:
    """Return a new graph of the nodes' features and the ``kept`` edges, and nothing else."""
    inputs = Data(graph.x, graph.edge_index[:, kept].long(), pos=graph.pos)
    inputs.num_nodes = graph.num_nodes
    return inputs.update({key: graph[key][kept] for key in _OF_EDGES if key in graph})


def transformed(graph: Data, transform: Callable[[Data], Data], seed: int) -> Data:
    """Apply a transform, and append the node attributes that it adds to ``x``.

    It is seeded, because a trained model needs the same features again.
    """
    before = set(graph.keys())
    if graph.x is not None and is_sparse(graph.x):
        what, remedy = "Making the features dense for a transform", "Use fewer features"
        require_memory(12 * graph.x.numel(), what, remedy)
        graph.x = graph.x.to_dense()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        result = transform(graph.clone())
    if not isinstance(result, Data) or result.num_nodes != graph.num_nodes:
        raise ValueError(
            Message("`transform` must return one Data with the same nodes. Apply others first.")
        )
    added = sorted(key for key in set(result.keys()) - before - {"x"} if result.is_node_attr(key))
    if columns := [result.pop(key) for key in added if isinstance(result[key], Tensor)]:
        columns = [*([] if result.x is None else [result.x]), *columns]
        dtype = torch.get_default_dtype()
        result.x = torch.cat([each.reshape(len(each), -1).to(dtype) for each in columns], 1)
    return result


def fingerprint(x: Tensor, places: Tensor) -> list[float]:
    """Return a few fixed sums of the features, which change if any column does."""
    random = np.random.RandomState(0)
    of_nodes, of_columns = (random.standard_normal((size, _PROBES)) for size in x.shape)
    sums = (x.double() @ torch.from_numpy(of_columns)) * torch.from_numpy(of_nodes)[places]
    return sums.sum(0).tolist()
