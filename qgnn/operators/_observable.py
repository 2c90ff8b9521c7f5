"""A sparse matrix as an operator on batches of states."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._memory import require_memory
from qgnn.operators._adjacency import Adjacency


class Observable:
    """The real parts of its eigenvalues lie between ``lower`` and ``upper``.

    Bounds that are not given come from Gershgorin's discs, which take only row sums.
    """

    def __init__(self, matrix: sp.csr_array, lower: float = -np.inf, upper: float = np.inf) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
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
            with torch.inference_mode(False):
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

    def dense(self, like: Tensor, copies: int) -> Tensor:
        """Return the matrix, if there is room for ``copies`` of its size."""
        require_memory(
            copies * like.element_size() * self.size**2,
            f"Newton's method on {self.size:,} rows",
            "Use fewer rows, or optimizer='natural'",
        )
        return torch.from_numpy(self.matrix.toarray()).to(like)
