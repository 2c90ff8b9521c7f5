"""Transforms of PyG graphs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform
from torch_geometric.transforms.add_positional_encoding import add_node_attr

from qgnn._support.checks import check_count
from qgnn._support.random import DefaultSeed
from qgnn.nn import QuantumWalk, VariationalEigenmap

__all__ = ["AddQuantumEigenmapPE", "AddQuantumWalkPE"]


class AddQuantumEigenmapPE(BaseTransform):
    """Adds the variational eigenmap as a positional encoding, like ``AddLaplacianEigenvectorPE``.

    Signs are fixed, not random. A graph of ``k`` nodes or fewer gets zeros in the last columns.

    Args:
        k: The number of non-trivial eigenvectors.
        attr_name: Where to store them; None appends them to ``x``.
        is_undirected: Accepted as in PyG. The graph must be undirected either way.
        **options: Arguments of :class:`~qgnn.nn.VariationalEigenmap`; ``seed`` is 0 by default.

    >>> from qgnn.data import load_dataset
    >>> AddQuantumEigenmapPE(3)(load_dataset("karate")).laplacian_eigenvector_pe.shape
    torch.Size([34, 3])
    """

    def __init__(
        self,
        k: int,
        attr_name: str | None = "laplacian_eigenvector_pe",
        is_undirected: bool = False,
        **options: Any,
    ) -> None:
        check_count("k", k)
        self.k, self.attr_name, self.options = k, attr_name, {"seed": DefaultSeed(0), **options}

    def forward(self, data: Data) -> Data:
        encoding = torch.zeros(data.num_nodes, self.k)
        if (count := min(self.k, data.num_nodes - 1)) > 0:
            with torch.inference_mode(False):
                eigenmap = VariationalEigenmap(data, count, **self.options).fit(progress=False)
                encoding = torch.nn.functional.pad(eigenmap().detach(), (0, self.k - count))
        return add_node_attr(data, encoding.to(data.edge_index.device), self.attr_name)

    def __repr__(self) -> str:
        # PyG compares this text to tell whether a stored data set was made by the same transform.
        return f"{type(self).__name__}({self.k}, {self.attr_name!r}, {self.options})"


class AddQuantumWalkPE(BaseTransform):
    """Adds the covariances C of a :class:`~qgnn.nn.QuantumWalk` as node and edge encodings.

    With k particles on N nodes, a node gets (N/k)·C_ii and an edge (N/k)²·C_ij, for each time. Both
    are then of order one. A graph with fewer nodes than particles gets zeros.

    Args:
        particles, times: As for the walk.
        attr_name: Where to store the nodes' encodings; None appends them to ``x``.
        edge_attr_name: Where to store the edges'; None appends them to ``edge_attr``.
        **options: Other arguments of the walk, such as ``backend``.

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
    def forward(self, data: Data) -> Data:
        size, ratio = data.num_nodes, data.num_nodes / self.walk.particles
        pairs = self.walk(data) if ratio >= 1 else torch.zeros(size, size, len(self.walk.times))
        pairs = pairs.to(data.edge_index.device, torch.get_default_dtype())
        of_edges = ratio**2 * pairs[data.edge_index[0], data.edge_index[1]]
        if self.edge_attr_name is None and data.edge_attr is not None:
            given = data.edge_attr[:, None] if data.edge_attr.dim() == 1 else data.edge_attr
            of_edges = torch.cat([given, of_edges], 1)
        data[self.edge_attr_name or "edge_attr"] = of_edges
        return add_node_attr(data, ratio * pairs.diagonal().T, self.attr_name)

    def __repr__(self) -> str:
        names = f"{self.attr_name!r}, {self.edge_attr_name!r}"
        return f"{type(self).__name__}({self.walk.extra_repr()}, {names}, {self.options})"
