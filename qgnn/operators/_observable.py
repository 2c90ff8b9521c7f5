"""A sparse matrix as an operator on batches of states."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn.operators._adjacency import Adjacency
from qgnn.operators._factors import Elimination

# Beyond these, squares of residuals leave the range of double precision.
_SMALLEST, _LARGEST = 1e-100, 1e100


class Observable:
    """A matrix to measure, whose eigenvalues have real parts between ``lower`` and ``upper``.

    Bounds that are not given come from Gershgorin's discs, which take only row sums.
    """

    def __init__(self, matrix: sp.csr_array, lower: float = -np.inf, upper: float = np.inf) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        if (largest := abs(matrix).max()) and not _SMALLEST <= largest <= _LARGEST:
            raise ValueError(
                f"The matrix's largest entry is {largest:.1e}, and its square is outside the range "
                "that double precision handles safely. Rescale the weights to lie nearer to 1."
            )
        centres = matrix.diagonal()
        radii = abs(matrix).sum(1) - abs(centres)
        self.lower = max(lower, float((centres.real - radii).min()))
        self.upper = min(upper, float((centres.real + radii).max()))
        # Rounding error goes by the entries, however narrow the spectrum is.
        self.scale = max(self.upper - self.lower, 1e-6 * abs(self.upper)) or 1.0
        self._on_device: dict[torch.device, Adjacency] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_on_device": {}}

    def __call__(self, states: Tensor) -> Tensor:
        """Multiply double precision ``states`` ``[..., size]``."""
        if states.device not in self._on_device:
            with lasting():
                like = torch.zeros(0, dtype=torch.float64, device=states.device)
                self._on_device[states.device] = Adjacency.from_scipy(self.matrix, like)
        product = self._on_device[states.device] @ states.reshape(-1, self.size).T
        return product.T.reshape(states.shape)

    def expectation(self, states: Tensor) -> Tensor:
        return (states.conj() * self(states)).sum(-1)

    def padded(self, size: int) -> "Observable":
        """Add basis states above the whole spectrum. Zeros there would be false eigenvalues."""
        if size == self.size:
            return self
        lift = self.upper + self.scale / 4
        padding = lift * sp.eye_array(size - self.size)
        return Observable(sp.block_diag([self.matrix, padding], format="csr"), self.lower, lift)

    def dense(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix.toarray()).to(like)

    def error(self, residuals: Tensor, values: Tensor) -> Tensor:
        """Return the larger of residual/width and (residual/value)², for each state.

        One heavy entry can make the spectrum's width so large that any state would pass the first
        test.
        """
        sizes = values.abs().clamp(min=self.finest / self.size)
        return (residuals / self.scale).maximum((residuals / sizes) ** 2)

    @cached_property
    def finest(self) -> float:
        """The size of the smallest entry that the matrix cannot do without.

        That is the largest entry of some row, or the weakest link of a heaviest spanning forest.
        """
        sizes = sp.csr_array(abs(self.matrix))
        sizes.eliminate_zeros()
        links, of_rows = sizes.copy(), sizes.max(1).data
        links.data = -links.data
        # Before SciPy 1.17.1, the spanning tree refuses 64-bit indices.
        links.indices, links.indptr = sp.safely_cast_index_arrays(links, np.int32)
        needed = np.append(-minimum_spanning_tree(links).data, of_rows)
        return float(needed.min(initial=self.scale))

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.matrix)
