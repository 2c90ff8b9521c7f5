"""PyG transforms that add quantum positional encodings to a graph.

A transform takes a PyG ``Data``, a NetworkX graph or an adjacency matrix, and returns a ``Data``.
It also takes a batch, and then encodes each graph separately.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform
from torch_geometric.utils import subgraph

from qgnn._support.checks import check_count
from qgnn._support.random import DefaultSeed
from qgnn.nn import QuantumWalk, VariationalEigenmap
from qgnn.nn._inputs import as_data
from qgnn.operators._adjacency import check_edges, edge_list
from qgnn.operators._laplacian import undirected_weights

__all__ = ["AddQuantumEigenmapPE", "AddQuantumWalkPE"]


class AddQuantumEigenmapPE(BaseTransform):
    """Adds Laplacian eigenvectors from a variational quantum eigensolver as a positional encoding.

    This is the quantum counterpart of PyG's ``AddLaplacianEigenvectorPE``. It fits a
    :class:`~qgnn.nn.VariationalEigenmap` to each graph, and stores the eigenvectors as ``[N, k]``.
    Unlike in PyG, their signs are fixed and not random. A graph of ``k`` nodes or fewer has too few
    eigenvectors, and gets zeros in the last columns.

    Args:
        k: The number of non-trivial eigenvectors.
        attr_name: The attribute in which to store the encoding. None appends it to ``x``.
        is_undirected: Accepted for compatibility with PyG, and has no effect. The graph must be
            undirected.
        per_component: Give each connected component its own eigenvectors, as in
            :class:`~qgnn.nn.VariationalEigenmap`. Without it, the lowest eigenvectors of a
            disconnected graph only mark its components.
        **options: Arguments of :class:`~qgnn.nn.VariationalEigenmap`. Here ``seed`` defaults to 0.

    >>> from qgnn.data import load_dataset
    >>> AddQuantumEigenmapPE(3)(load_dataset("karate")).laplacian_eigenvector_pe.shape
    torch.Size([34, 3])
    """

    def __init__(
        self,
        k: int,
        attr_name: str | None = "laplacian_eigenvector_pe",
        is_undirected: bool = False,
        *,
        per_component: bool = False,
        **options: Any,
    ) -> None:
        check_count("k", k)
        self.k, self.attr_name, self.options = k, attr_name, {"seed": DefaultSeed(0), **options}
        if per_component:
            self.options["per_component"] = True

    def forward(self, data: Any) -> Data:
        data, edges, graphs = _split_batch(data)
        encoding = torch.zeros(data.num_nodes, self.k, device=edges.device)
        for nodes, _, graph in graphs:
            if (count := self._count_for(graph)) > 0:
                with torch.inference_mode(False):
                    eigenmap = VariationalEigenmap(graph, count, **self.options).fit(progress=False)
                    encoding[nodes, :count] = eigenmap().detach().to(encoding)
        return _with_encoding(data, encoding, self.attr_name, "x")

    def _count_for(self, graph: Data) -> int:
        """Return the number of columns that the graph can fill."""
        count = min(self.k, graph.num_nodes - 1)
        if count > 0 and self.options.get("per_component") and not undirected_weights(graph).nnz:
            return 0
        return count

    def __repr__(self) -> str:
        # PyG compares this text to tell whether a stored data set was made by the same transform.
        return f"{type(self).__name__}({self.k}, {self.attr_name!r}, {self.options})"


class AddQuantumWalkPE(BaseTransform):
    """Adds the covariances C of a :class:`~qgnn.nn.QuantumWalk` as node and edge encodings.

    With k particles on N nodes, node i gets (N/k)·C_ii and the edge (i, j) gets (N/k)²·C_ij. These
    factors make both encodings of order one. Their shapes are ``[N, len(times)]`` and
    ``[E, len(times)]``. A graph with fewer nodes than particles gets zeros.

    Args:
        particles: The number of particles, which is 1, 2 or 3.
        times: The evolution times. Each gives one column of the encodings.
        attr_name: The attribute in which to store the node encoding. None appends it to ``x``.
        edge_attr_name: The attribute in which to store the edge encoding. None appends it to
            ``edge_attr``.
        **options: Other arguments of :class:`~qgnn.nn.QuantumWalk`, such as ``backend``.

    >>> from qgnn.data import load_dataset
    >>> club = AddQuantumWalkPE(2, times=[0.5, 1.0])(load_dataset("karate"))
    >>> club.quantum_walk_pe.shape, club.quantum_walk_edge_pe.shape
    (torch.Size([34, 2]), torch.Size([156, 2]))
    """

    def __init__(
        self,
        particles: int = 2,
        times: Sequence[float] = (0.25, 0.5, 1.0, 2.0),
        attr_name: str | None = "quantum_walk_pe",
        edge_attr_name: str | None = "quantum_walk_edge_pe",
        **options: Any,
    ) -> None:
        self.walk, self.options = QuantumWalk(particles, times, **options), options
        self.attr_name, self.edge_attr_name = attr_name, edge_attr_name

    @torch.no_grad()
    def forward(self, data: Any) -> Data:
        data, edges, graphs = _split_batch(data)
        of_nodes, of_edges = (
            torch.zeros(count, len(self.walk.times), device=edges.device)
            for count in (data.num_nodes, edges.shape[1])
        )
        for nodes, columns, graph in graphs:
            if (ratio := graph.num_nodes / self.walk.particles) >= 1:
                pairs = self.walk(graph).to(of_nodes)
                of_nodes[nodes] = ratio * pairs.diagonal().T
                of_edges[columns] = ratio**2 * pairs[graph.edge_index[0], graph.edge_index[1]]
        _with_encoding(data, of_edges, self.edge_attr_name, "edge_attr")
        return _with_encoding(data, of_nodes, self.attr_name, "x")

    def __repr__(self) -> str:
        names = f"{self.attr_name!r}, {self.edge_attr_name!r}"
        return f"{type(self).__name__}({self.walk.extra_repr()}, {names}, {self.options})"


def _split_batch(given: Any) -> tuple[Data, Tensor, list[tuple[Any, Any, Data]]]:
    """Return the ``Data``, its edges, and for each graph its node mask, edge mask and ``Data``."""
    data = given if isinstance(given, Data) and "adj_t" in given else as_data(given)
    edges, weights, stated = edge_list(data.get("edge_index", data.get("adj_t")), data.edge_weight)
    size = stated if stated >= 0 else data.num_nodes
    edges = edges if edges.numel() else edges.new_zeros(2, 0, dtype=torch.long)
    check_edges(edges, weights, size)
    edges = edges.long()
    if data.batch is None:
        whole = Data(edge_index=edges, edge_weight=weights, num_nodes=size)
        return data, edges, [(..., ..., whole)]
    graphs: list[tuple[Any, Any, Data]] = []
    for number in data.batch.unique():
        nodes = data.batch == number
        its_edges, its_weights, columns = subgraph(
            nodes, edges, weights, True, return_edge_mask=True
        )
        graph = Data(edge_index=its_edges, edge_weight=its_weights, num_nodes=int(nodes.sum()))
        graphs.append((nodes, columns, graph))
    return data, edges, graphs


def _with_encoding(data: Data, encoding: Tensor, name: str | None, appended_to: str) -> Data:
    """Store or append the encoding. Integer features become floats, so it is not truncated."""
    if name is None and (given := data.get(appended_to)) is not None:
        given = given.to_dense()
        given = given[:, None] if given.dim() == 1 else given
        given = given if given.is_floating_point() or given.is_complex() else given.to(encoding)
        encoding = torch.cat([given, encoding.to(given)], 1)
    data[name or appended_to] = encoding
    return data
