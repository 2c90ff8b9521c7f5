"""A graph's adjacency as a differentiable sparse product, from any form that PyG passes."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch_geometric.utils import add_remaining_self_loops

from qgnn._support.autograd import (
    is_followed,
    lasting,
    needs_plain_backward,
    suits_kernels,
    unwrapped,
)
from qgnn._support.checks import check_finite
from qgnn._support.devices import has_csr
from qgnn._support.jit import inner_loop
from qgnn._support.sparse import csr_tensor, is_sparse
from qgnn._support.torch_state import is_transformed

# Up to here one pass over the edges beats sorting them into rows, even for a graph that recurs.
_MOST_UNSORTED_EDGES = 200_000


class Adjacency:
    """The ``[N, N]`` matrix whose entry (target, source) weighs that edge; repeats add up.

    ``single_use`` says that the matrix may be used only once, so its edges are not worth sorting.
    """

    def __init__(
        self, edges: Tensor, weights: Tensor, num_nodes: int, single_use: bool = False
    ) -> None:
        self.edges, self.weights, self.num_nodes = edges, weights, num_nodes
        self._unsorted = single_use and len(weights) <= _MOST_UNSORTED_EDGES

    @classmethod
    def from_scipy(cls, matrix: sp.sparray, like: Tensor) -> "Adjacency":
        entries = matrix.tocoo()
        edges = torch.stack([torch.tensor(entries.col), torch.tensor(entries.row)]).long()
        weights = torch.tensor(entries.data)
        dtype = like.dtype.to_complex() if weights.is_complex() else like.dtype.to_real()
        return cls(edges.to(like.device), weights.to(like.device, dtype), matrix.shape[0])

    def to_scipy(self) -> sp.csr_array:
        with lasting():
            sources, targets = unwrapped(self.edges).cpu().numpy()
            weights = unwrapped(self.weights).cpu().double().numpy()
        return sp.csr_array((weights, (targets, sources)), shape=(self.num_nodes,) * 2)

    def __matmul__(self, x: Tensor) -> Tensor:
        """Multiply ``x`` ``[..., N, C]`` along its nodes."""
        if x.dim() > 2:
            nodes_first = x.movedim(-2, 0)
            return (self @ nodes_first.flatten(1)).view(nodes_first.shape).movedim(0, -2)
        if self.weights.requires_grad or self.weights.is_complex() or is_followed(self.weights, x):
            return self._plain_product(x, False)
        if x.is_complex():
            parts = torch.view_as_real(x.resolve_conj().contiguous()).flatten(1)
            return torch.view_as_complex((self @ parts).unflatten(1, (-1, 2)))
        return _Product.apply(x, self, False)

    def _plain_product(self, x: Tensor, transposed: bool) -> Tensor:
        sources, targets = self.edges.flip(0) if transposed else self.edges
        messages = self.weights[:, None] * x.index_select(0, sources)
        return messages.new_zeros(x.shape).index_add(0, targets, messages)

    def _quick_product(self, x: Tensor, transposed: bool) -> Tensor:
        if self._unsorted and suits_kernels(x):
            ends, result = self.edges.contiguous().numpy(), x.new_zeros(x.shape)
            arrays = self.weights.contiguous().numpy(), x.numpy(force=True), result.numpy()
            _aggregate(ends[int(transposed)], ends[1 - transposed], *arrays)
            return result
        if not has_csr(x.device):
            return self._plain_product(x, transposed)
        matrix, result = self._transposed_csr if transposed else self._csr, x.new_empty(x.shape)
        # A plain product would first fill the result with zeros, and then copy it.
        return torch.addmm(result, matrix, x, beta=0, out=result)

    @cached_property
    def _csr(self) -> Tensor:
        return self._compress(self.edges[1], self.edges[0])

    @cached_property
    def _transposed_csr(self) -> Tensor:
        return self._compress(self.edges[0], self.edges[1])

    def _compress(self, rows: Tensor, columns: Tensor) -> Tensor:
        size = self.num_nodes
        with lasting():
            keys, slots = (rows * size + columns).unique(return_inverse=True)
            values = self.weights.new_zeros(len(keys)).index_add_(0, slots, self.weights)
            starts = torch.searchsorted(keys, torch.arange(size + 1, device=keys.device) * size)
            # The CPU kernel would otherwise convert the indices on every product.
            index_type = torch.int32 if max(len(keys), size) < 2**31 else torch.int64
            starts, columns = starts.to(index_type), (keys % max(size, 1)).to(index_type)
            return csr_tensor(starts, columns, values, (size, size))


class _Product(torch.autograd.Function):
    """A sparse product whose backward pass uses the stored transpose instead of making one."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, adjacency: Adjacency, transposed: bool) -> Tensor:
        ctx.adjacency, ctx.transposed = adjacency, transposed
        return adjacency._quick_product(x.contiguous(), transposed)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        if needs_plain_backward(cotangent):
            return ctx.adjacency._plain_product(cotangent, not ctx.transposed), None, None
        return ctx.adjacency._quick_product(cotangent.contiguous(), not ctx.transposed), None, None


@inner_loop
def _aggregate(
    sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add weight·x[source] to out[target], for each edge."""
    for edge in range(len(weights)):
        weight, source, target = weights[edge], np.uint64(sources[edge]), np.uint64(targets[edge])
        for channel in range(x.shape[1]):
            out[target, channel] += weight * x[source, channel]


def edge_list(edge_index: Any, edge_weight: Tensor | None) -> tuple[Tensor, Tensor | None, int]:
    """Return sources and targets ``[2, E]``, weights, and a sparse matrix's size (else -1).

    As in PyG, a sparse matrix is the transposed adjacency: its rows are the targets.
    """
    if hasattr(edge_index, "to_torch_sparse_coo_tensor"):
        edge_index = edge_index.to_torch_sparse_coo_tensor()
    if not isinstance(edge_index, Tensor):
        raise TypeError(
            f"edge_index is a {type(edge_index).__name__}; pass an integer tensor of shape [2, E] "
            "or a torch sparse matrix."
        )
    if not is_sparse(edge_index):
        plain = edge_index.as_tensor() if hasattr(edge_index, "as_tensor") else edge_index
        return plain, _one_for_each_edge(edge_weight, plain), -1
    if edge_weight is not None:
        raise ValueError(
            "edge_index is a sparse adjacency matrix, which already holds the weights. Leave "
            "edge_weight unset."
        )
    if edge_index.dim() != 2 or edge_index.shape[0] != edge_index.shape[1]:
        raise ValueError(f"The sparse adjacency has shape {list(edge_index.shape)}; pass [N, N].")
    entries = edge_index.to_sparse_coo().coalesce()
    return entries.indices().flip(0), entries.values(), len(edge_index)


def _one_for_each_edge(weights: Tensor | None, edges: Tensor) -> Tensor | None:
    """``GCNConv`` also takes a column of weights, or one weight for all edges."""
    if weights is None:
        return None
    if not isinstance(weights, Tensor):
        raise TypeError(f"edge_weight is a {type(weights).__name__}; pass a tensor [E].")
    if weights.dim() == 0 and edges.dim() == 2:
        return weights.expand(edges.shape[1])
    return weights.flatten() if weights.dim() == 2 and 1 in weights.shape else weights


def checked_graph(
    edge_index: Any, edge_weight: Tensor | None, x: Tensor, normalize: bool = True
) -> tuple[Tensor, Tensor | None]:
    """Return edges and weights as a ``GCNConv`` needs them, which itself checks little.

    ``GCNConv`` also adds self-loops differently to a sparse matrix than to a list of edges.
    """
    edges, weights, _ = edge_list(edge_index, edge_weight)
    check_edges(edges, weights, x.shape[-2])
    if normalize and weights is not None and (unwrapped(weights) < 0).any():
        # This refuses negative degrees, for which GCNConv would give NaN.
        build_adjacency(edges, weights, x.shape[-2], x, True, True)
    return edges.long(), None if weights is None else weights.to(x.dtype.to_real())


def build_adjacency(
    edges: Tensor,
    weights: Tensor | None,
    num_nodes: int,
    like: Tensor,
    normalize: bool,
    add_self_loops: float,
    mean: bool = False,
    single_use: bool = False,
) -> Adjacency:
    """Return D^-1/2 (A + I) D^-1/2 as ``GCNConv`` defines it, with each part optional.

    ``add_self_loops`` is their weight, and ``mean`` divides each row by its number of entries.
    """
    check_edges(edges, weights, num_nodes)
    edges, dtype = edges.to(like.device, torch.long), like.dtype.to_real()
    is_weighted = weights is not None
    if weights is None:
        weights = torch.ones(edges.shape[1], dtype=dtype, device=like.device)
    weights = weights.to(like.device, dtype)
    if add_self_loops and not (is_transformed() or (edges[0] == edges[1]).any()):
        # The usual case, in a third of the time.
        nodes = torch.arange(num_nodes, device=like.device).expand(2, -1)
        edges = torch.cat([edges, nodes], 1)
        weights = torch.nn.functional.pad(weights, (0, num_nodes), value=float(add_self_loops))
    elif add_self_loops:
        edges, weights = add_remaining_self_loops(edges, weights, float(add_self_loops), num_nodes)
    sources, targets = edges
    if normalize:
        degrees = weights.new_zeros(num_nodes).index_add(0, targets, weights)
        if is_weighted:
            _check_signs(unwrapped(degrees))
        if is_weighted or not add_self_loops:
            scales = torch.where(degrees > 0, degrees, 1).rsqrt() * (degrees > 0)
        else:
            scales = degrees.rsqrt()
        weights = scales.index_select(0, sources) * weights * scales.index_select(0, targets)
    if mean:
        weights = weights / targets.bincount()[targets]
    return Adjacency(edges, weights, num_nodes, single_use)


def _check_signs(degrees: Tensor) -> None:
    check_finite("The sum of edge_weight per node", degrees)
    if (degrees < 0).any():
        raise ValueError(
            f"edge_weight gives node {int(degrees.argmin())} the negative degree "
            f"{degrees.min().item():.3g}, and normalisation needs its square root. Use "
            "non-negative weights, or normalize=False."
        )


def check_edges(edges: Tensor, weights: Tensor | None, num_nodes: int) -> None:
    integer = not (edges.is_floating_point() or edges.is_complex() or edges.dtype == torch.bool)
    if edges.dim() != 2 or len(edges) != 2 or not (integer or edges.numel() == 0):
        raise ValueError(
            f"edge_index is {edges.dtype} of shape {list(edges.shape)}; pass integers of shape "
            "[2, E], or adjacency.T.to_sparse() for a dense matrix."
        )
    if edges.numel():
        lowest, highest = (int(value) for value in unwrapped(edges).aminmax())
        if lowest < 0 or highest >= num_nodes:
            raise ValueError(
                f"edge_index names node {lowest if lowest < 0 else highest}, which is out of range "
                f"for {num_nodes} node(s). Number nodes from 0, and give each a row of features."
            )
    if weights is not None:
        if weights.shape != edges.shape[1:] or weights.is_complex():
            raise ValueError(
                f"edge_weight is {weights.dtype} of shape {list(weights.shape)}; pass one real "
                f"weight per edge, shape [{edges.shape[1]}]."
            )
        check_finite("edge_weight", weights)
