"""Which feature qubits a convolution measures, and what becomes of the others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qgnn.sim._engines.outcomes import conditional, squared, unit_rows


@dataclass(frozen=True)
class Outcomes:
    """The first ``kept`` of ``n_wires`` are measured. The rest are ignored or post-selected."""

    n_wires: int
    kept: int
    postselect: bool

    @property
    def rows(self) -> range:
        """The basis states that post-selection keeps."""
        return range(0, 2**self.n_wires, 2 ** (self.n_wires - self.kept) if self.postselect else 1)

    def pool(self, probabilities: Tensor) -> Tensor:
        """Sum the probabilities of ``rows`` into one per outcome."""
        size, count = probabilities.shape[-1], 2**self.kept
        if size == count:
            return probabilities
        if count > 32:
            return probabilities.unflatten(-1, (count, -1)).sum(-1)
        # Much quicker than summing over a short last dimension.
        eye = torch.eye(count, dtype=probabilities.dtype, device=probabilities.device)
        return probabilities @ eye.repeat_interleave(size // count, 0)

    def given_node(self, amplitudes: Tensor) -> Tensor:
        """Return each node's outcome probabilities from amplitudes of ``rows``, at any scale."""
        return conditional(self.pool(squared(unit_rows(amplitudes))))
