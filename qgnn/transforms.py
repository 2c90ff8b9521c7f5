"""Transforms of PyG graphs."""

from typing import Any

import torch
from torch_geometric.data import Data
from torch_geometric.transforms import BaseTransform
from torch_geometric.transforms.add_positional_encoding import add_node_attr

from qgnn._checks import check_count
from qgnn.nn import VariationalEigenmap

__all__ = ["AddQuantumEigenmapPE"]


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
        self.k, self.attr_name, self.options = k, attr_name, {"seed": 0, **options}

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
