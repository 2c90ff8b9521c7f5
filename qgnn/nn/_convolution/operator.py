"""The operator that a layer applies to its node register."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import lasting, unwrapped
from qgnn._support.messages import either
from qgnn._support.torch_state import is_transformed
from qgnn.operators._adjacency import Adjacency
from qgnn.operators._block_encode import block_encode
from qgnn.operators._encoding import BlockEncoding, EncodingCircuit
from qgnn.operators._filters import apply_filters, checked_filters, checked_powers
from qgnn.operators._matrices import is_hermitian
from qgnn.operators._polynomial import FilterBank, polynomial_alpha, polynomial_circuit
from qgnn.operators._walk_encoding import WalkEncoding
from qgnn.sim._description.circuit import Circuit


class GraphOperator:
    """Applies a block encoding's matrix exactly. The circuit is built only when it is needed.

    Attributes:
        filters: Weights ``[filters, degree + 1]`` that stand in for ``powers``, and may be trained.
    """

    filters: Tensor | None = None

    def __init__(
        self,
        adjacency: Adjacency,
        encoding: str | BlockEncoding,
        powers: tuple[float, ...] | None = None,
        polynomial: str = "lcu",
    ) -> None:
        self._polynomial = polynomial
        self.adjacency, self._source, self._powers = adjacency, encoding, powers
        # Shared with the copies that have other filters.
        self._encoded: dict[str, EncodingCircuit] = {}
        if powers is not None and not _has_walk(adjacency):
            raise ValueError(
                "This graph is directed or has negative weights, so it has no quantum walk, which "
                "powers needs. "
                + either(
                    "Make it undirected, as PyG's to_undirected does",
                    "Pass `undirected=True` or `negative='drop'`",
                )
                + ", with weights of at least 0, or leave powers unset."
            )

    def with_filters(self, filters: Tensor) -> Self:
        clone = copy.copy(self)
        for cached in ("encoding", "_circuit", "_row_sums"):
            vars(clone).pop(cached, None)
        clone.filters = filters
        return clone

    @property
    def is_trained(self) -> bool:
        return self.filters is not None and self.filters.requires_grad and torch.is_grad_enabled()

    @property
    def is_bank(self) -> bool:
        """Whether channels have different filters. If so, the ansatz cannot be applied first."""
        return self.filters is not None and len(self.filters) > 1

    def row_sums(self) -> Tensor:
        is_fixed = not (self.adjacency.weights.requires_grad or self.is_trained or is_transformed())
        return self._row_sums if is_fixed else self @ self._ones()

    @cached_property
    def _row_sums(self) -> Tensor:
        with lasting(), torch.no_grad():
            return self @ self._ones()

    def _ones(self) -> Tensor:
        return self.adjacency.weights.new_ones(self.adjacency.num_nodes, 1)

    def __matmul__(self, x: Tensor) -> Tensor:
        if self.filters is not None:
            return apply_filters(self._step, x, self.filters)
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
        single: Any = self._source
        if isinstance(single, str):
            method = "walk" if self._powers else single
            if method not in self._encoded:
                self._encoded[method] = block_encode(self.adjacency.to_scipy(), method)
            single = self._encoded[method]
        if self._powers is None:
            return single
        if self.is_bank:
            return FilterBank(single, self._rows())
        return polynomial_circuit(single, checked_powers(self._rows()[0]), self._polynomial)

    def _rows(self) -> np.ndarray:
        given = self._powers if self.filters is None else unwrapped(self.filters).tolist()
        return checked_filters(given)

    def alphas(self, batch: Tensor | None) -> Tensor:
        """Return the alpha of each graph's circuit. Without ``batch`` there is one graph."""
        count = 1 if batch is None else int(batch.max()) + 1
        alphas = torch.ones(count, dtype=torch.float64)
        if self._powers is not None:
            return alphas * max(
                polynomial_alpha(np.trim_zeros(weights, "b").tolist() or [0], self._polynomial)
                for weights in self._rows()
            )
        if isinstance(self._source, BlockEncoding) or (batch is None and self._has_entries):
            return alphas * self.encoding.alpha
        if batch is None or not self._has_entries:
            return alphas
        if self._source in ("auto", "walk") and isinstance(self.encoding, WalkEncoding):
            return alphas
        matrix = self.adjacency.to_scipy()
        for graph in range(count):
            nodes = (batch == graph).nonzero()[:, 0].cpu().numpy()
            if (submatrix := matrix[nodes][:, nodes]).count_nonzero():
                alphas[graph] = block_encode(submatrix, self._source).alpha
        return alphas

    def within(self, nodes: slice) -> "GraphOperator":
        """Return the operator of one graph of a batch."""
        if nodes.stop - nodes.start == self.adjacency.num_nodes:
            return self
        adjacency = Adjacency.from_scipy(
            self.adjacency.to_scipy()[nodes, nodes], self.adjacency.weights
        )
        method = self._source if isinstance(self._source, str) else "auto"
        part = GraphOperator(adjacency, method, self._powers, self._polynomial)
        return part if self.filters is None else part.with_filters(self.filters)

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
