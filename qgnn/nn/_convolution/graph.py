"""Build a layer's operator from the graph that the layer is given, and cache it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.torch_state import is_transformed
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.operators._adjacency import Adjacency, build_adjacency, edge_list
from qgnn.operators._encoding import BlockEncoding


class GraphOptions(NamedTuple):
    encoding: str | BlockEncoding
    normalize: bool
    loop_weight: float
    mean: bool
    reverse: bool
    powers: tuple[float, ...] | None
    polynomial: str


class GraphCache:
    """Holds the operator of the last graph. Graphs are compared by value, so edits are noticed."""

    def __init__(self) -> None:
        self._entry: tuple[Any, list[Tensor], GraphOperator] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return GraphCache, ()

    def get(
        self,
        edge_index: Any,
        edge_weight: Tensor | None,
        num_nodes: int | None,
        like: Tensor,
        options: GraphOptions,
    ) -> GraphOperator:
        tensors, size = _given_graph(edge_index, edge_weight, num_nodes, options.encoding)
        settings = (size, like.dtype, like.device, options)
        reusable = not (is_transformed() or any(tensor.requires_grad for tensor in tensors))
        entry = self._entry
        if reusable and entry and entry[0] == settings and _all_equal(entry[1], tensors):
            return entry[2]
        if not reusable:
            return _operator(tensors, size, like, options)
        # An operator built during validation is reused for training.
        with lasting():
            tensors = [tensor.clone() for tensor in tensors]
            operator = _operator(tensors, size, like, options)
        self._entry = settings, tensors, operator
        return operator


def _given_graph(
    edge_index: Any,
    edge_weight: Tensor | None,
    num_nodes: int | None,
    encoding: str | BlockEncoding,
) -> tuple[list[Tensor], int]:
    sizes = {} if num_nodes is None else {"x": num_nodes}
    if isinstance(encoding, BlockEncoding):
        sizes["the encoding"] = encoding.num_nodes
    if edge_index is None:
        if "the encoding" not in sizes or edge_weight is not None:
            raise ValueError(
                "edge_index is missing. It can be left out only if encoding is a BlockEncoding "
                "and edge_weight is None."
            )
        tensors = []
    else:
        edges, weights, size = edge_list(edge_index, edge_weight)
        tensors = [edges] if weights is None else [edges, weights]
        if size >= 0:
            sizes["the sparse adjacency"] = size
    if len(set(sizes.values())) > 1:
        stated = " but ".join(f"{name} has {size} nodes" for name, size in sizes.items())
        raise ValueError(f"{stated}. Give every node one row of features.")
    if sizes:
        return tensors, next(iter(sizes.values()))
    return tensors, int(tensors[0].max()) + 1 if tensors[0].numel() else 1


def _all_equal(stored: list[Tensor], given: list[Tensor]) -> bool:
    return len(stored) == len(given) and all(
        a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
        for a, b in zip(stored, given, strict=True)
    )


def _operator(
    tensors: list[Tensor], num_nodes: int, like: Tensor, options: GraphOptions
) -> GraphOperator:
    encoding, normalize, loop_weight, mean, reverse, powers, polynomial = options
    if tensors:
        edges, weights = tensors[0], tensors[1] if len(tensors) > 1 else None
        edges = edges.flip(0) if reverse else edges
        adjacency = build_adjacency(
            edges, weights, num_nodes, like, normalize, loop_weight, mean, single_use=True
        )
    if isinstance(encoding, str):
        return GraphOperator(adjacency, encoding, powers, polynomial)
    if tensors:
        _check_encodes(encoding, adjacency)
    return GraphOperator(
        Adjacency.from_scipy(encoding.encoded_matrix, like), encoding, powers, polynomial
    )


def _check_encodes(encoding: BlockEncoding, adjacency: Adjacency) -> None:
    if adjacency.weights.requires_grad:
        raise ValueError(
            "A BlockEncoding is fixed, so edge_weight would get no gradient. Pass the method's "
            "name as encoding instead."
        )
    difference = abs(adjacency.to_scipy() - encoding.matrix).max()
    if difference > 1e-5 * abs(encoding.matrix).max():
        raise ValueError(
            "The layer's BlockEncoding does not encode this graph's matrix: an entry differs by "
            f"{difference:.2g}. Encode normalized_adjacency(graph), or leave out edge_index to "
            "apply the encoding as it is."
        )
