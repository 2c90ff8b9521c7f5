"""The operator that a layer applies to its node register."""

from functools import cached_property

import torch
from torch import Tensor

from qgnn.operators._adjacency import Adjacency
from qgnn.operators._block_encode import block_encode
from qgnn.operators._encoding import BlockEncoding, EncodingCircuit
from qgnn.operators._matrices import is_hermitian
from qgnn.operators._polynomial import polynomial_alpha, polynomial_circuit
from qgnn.operators._walk_encoding import WalkEncoding
from qgnn.sim._circuit import Circuit


class GraphOperator:
    """A block encoding's exact action. Its circuit is only worked out when something needs it."""

    def __init__(
        self,
        adjacency: Adjacency,
        encoding: str | BlockEncoding,
        powers: tuple[float, ...] | None = None,
        polynomial: str = "lcu",
    ) -> None:
        self._polynomial = polynomial
        self.adjacency, self._source, self._powers = adjacency, encoding, powers
        if powers is not None and not _has_walk(adjacency):
            raise ValueError(
                "powers are those of a random walk, and this graph is directed or has negative "
                "weights. Make it undirected, as PyG's to_undirected does, or leave powers unset."
            )

    def __matmul__(self, x: Tensor) -> Tensor:
        if self._powers is None:
            return self._step(x)
        result = self._powers[-1] * x
        for weight in self._powers[-2::-1]:
            result = self._step(result).add(x, alpha=weight)
        return result

    def _step(self, x: Tensor) -> Tensor:
        return self.adjacency @ x

    @cached_property
    def encoding(self) -> EncodingCircuit:
        single = self._source
        if isinstance(single, str):
            single = block_encode(self.adjacency.to_scipy(), "walk" if self._powers else single)
        if self._powers is None:
            return single
        return polynomial_circuit(single, self._powers, self._polynomial)

    def alphas(self, batch: Tensor | None) -> Tensor:
        """Return the alpha of each graph's own circuit; without a batch there is one graph."""
        count = 1 if batch is None else int(batch.max()) + 1
        alphas = torch.ones(count, dtype=torch.float64)
        if self._powers is not None:
            return alphas * polynomial_alpha(self._powers, self._polynomial)
        if isinstance(self._source, BlockEncoding) or (batch is None and self._has_entries):
            return alphas * self.encoding.alpha
        if batch is None or not self._has_entries:
            return alphas
        if self._source in ("auto", "walk") and isinstance(self.encoding, WalkEncoding):
            return alphas
        matrix = self.adjacency.to_scipy()
        for graph in range(count):
            nodes = (batch == graph).nonzero()[:, 0].cpu().numpy()
            if (own := matrix[nodes][:, nodes]).count_nonzero():
                alphas[graph] = block_encode(own, self._source).alpha
        return alphas

    def within(self, nodes: slice) -> "GraphOperator":
        """Return the operator of one graph of a batch."""
        if nodes.stop - nodes.start == self.adjacency.num_nodes:
            return self
        own = Adjacency.from_scipy(self.adjacency.to_scipy()[nodes, nodes], self.adjacency.weights)
        method = self._source if isinstance(self._source, str) else "auto"
        return GraphOperator(own, method, self._powers, self._polynomial)

    def gates(self) -> Circuit:
        return self._circuit

    @cached_property
    def _circuit(self) -> Circuit:
        return self.encoding._program().circuit()

    @cached_property
    def _has_entries(self) -> bool:
        return bool(self.adjacency.weights.any())


def _has_walk(adjacency: Adjacency) -> bool:
    matrix = adjacency.to_scipy()
    return not matrix.nnz or (matrix.min() >= 0 and is_hermitian(matrix))
