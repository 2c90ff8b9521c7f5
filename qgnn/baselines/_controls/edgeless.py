"""Take the edges out of a batch, and leave its nodes, its targets and its pairs to predict."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData

_SUPERVISION = re.compile(r"label|^y$|^(\w+_)?(pos|neg|known)_edge|^(train|val|test)_mask$")
_ADJACENCY = re.compile(r"(^|_)adj(acency)?(_|$)")
_OF_EDGES = re.compile(r"(^|_)(edges?|bonds?)(_|$)|^e_id$")


def without_edges(batch: Any) -> Any:
    """Return a shallow copy of a PyG graph, a dict or a tuple, or of several of these."""
    if isinstance(batch, Data | HeteroData):
        return _edgeless_graph(batch)
    if isinstance(batch, Mapping):
        return {key: without_edges(value) for key, value in batch.items()} | _emptied(batch)
    if not isinstance(batch, list | tuple):
        return batch
    names = getattr(batch, "_fields", None) or _guessed_names(batch)
    values = without_edges(dict(zip(names, batch, strict=True))).values()
    return type(batch)(*values) if hasattr(batch, "_fields") else type(batch)(values)


def is_edge_list(value: Any) -> bool:
    is_index = isinstance(value, Tensor) and value.dtype in (torch.int32, torch.int64)
    return is_index and value.dim() == 2 and len(value) == 2 and value.layout == torch.strided


def _edgeless_graph(graph: Any) -> Any:
    edgeless = copy.copy(graph)
    if isinstance(graph, Data) and graph.x is None:
        edgeless.num_nodes = graph.num_nodes
    # A batch notes where each graph's edges end, for to_data_list.
    slices: Any = copy.deepcopy(graph._slice_dict if isinstance(graph, Batch) else {})
    stores = graph.edge_items() if isinstance(graph, HeteroData) else [(None, graph)]
    for kind, store in stores:
        emptied = _emptied(store.to_dict())
        (edgeless if kind is None else edgeless[kind]).update(emptied)
        ends = slices if kind is None else slices.get(kind, {})
        ends.update({key: ends[key] * 0 for key in emptied.keys() & ends if "adj" not in key})
    if slices:
        edgeless._slice_dict = slices
    return edgeless


def _guessed_names(values: list | tuple) -> list[str]:
    """In a tuple, the first list of pairs is the graph, and its attributes follow at once."""
    names = [f"label_{place}" for place in range(len(values))]
    for place, value in enumerate(values):
        if is_edge_list(value):
            names[place] = "edge_index"
            if any(map(torch.is_floating_point, filter(torch.is_tensor, values[place + 1 :][:1]))):
                names[place + 1] = "values"
            break
    return names


def _emptied(values: Mapping[Any, Any]) -> dict[str, Any]:
    """Return new values for the entries that carry the graph."""
    named = {k: v for k, v in values.items() if isinstance(k, str) and not _SUPERVISION.search(k)}
    lists = {key: v for key, v in named.items() if _OF_EDGES.search(key) and is_edge_list(v)}
    emptied: dict[str, Any] = {key: v.new_empty(2, 0) for key, v in lists.items()}
    n_edges = {each.shape[1] for each in lists.values()}
    others = (values.get(key) for key in ("x", "y", "edge_label", "ptr"))
    n_others = {len(each) for each in others if isinstance(each, Tensor) and each.dim()}
    for key, value in named.items():
        if key in lists:
            continue
        size = len(value) if isinstance(value, Tensor) and value.dim() else None
        if _ADJACENCY.search(key) or (key == "edge_index" and value is not None):
            emptied[key] = _zero_matrix(value)
        elif key == "num_sampled_edges":
            emptied[key] = [0] * len(value)
        elif size in n_edges and (_OF_EDGES.search(key) or size not in n_others):
            emptied[key] = value[:0]
    return emptied


def _zero_matrix(matrix: Any) -> Any:
    if hasattr(matrix, "masked_select_nnz"):
        return matrix.masked_select_nnz(torch.zeros(matrix.nnz(), dtype=torch.bool), "coo")
    return torch.zeros_like(matrix) if isinstance(matrix, Tensor) else matrix
