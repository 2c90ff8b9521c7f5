"""Circuits whose first part a shortcut has already simulated, up to a measurement.

Measuring some wires commutes with gates on the others. So the first part can end with that
measurement, and each of its outcomes is a branch: a state of the other wires, and its probability.
The remaining gates run on all branches as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch_geometric.utils import to_dense_batch

from qgnn.sim._engines.shots import sample_counts


@dataclass(frozen=True)
class Branches:
    """Says that a request's inputs are branches. Answers are then conditional on the branch.

    Attributes:
        circuit_of: Each branch's circuit, ascending. A circuit's branches share its shots.
        reach: Returns the probability that a shot ends in each branch. Only shots need it.
        is_mixed: The inputs are density matrices ``[B, D, D]``, and not state vectors.
    """

    circuit_of: Tensor
    reach: Callable[[], Tensor]
    is_mixed: bool = False

    @property
    def n_circuits(self) -> int:
        return len(self.circuit_of.unique_consecutive())

    def __getitem__(self, rows: Tensor) -> "Branches":
        return Branches(self.circuit_of[rows], lambda: self.reach()[rows], self.is_mixed)

    def sample(
        self, probabilities: Tensor, shots: int, generator: torch.Generator | None
    ) -> Tensor:
        """Estimate ``probabilities`` ``[S·B, K]`` from counts, for each of S rows of angles."""
        reach = self.reach().cpu()[:, None]
        joint = probabilities.detach().double().unflatten(0, (-1, len(reach))) * reach
        # One distribution for each circuit and row of angles, over its branches and outcomes.
        by_circuit, is_branch = to_dense_batch(joint.movedim(1, 0), self.circuit_of.cpu())
        by_circuit = by_circuit.movedim(1, 2)
        counts = sample_counts(by_circuit.flatten(2), shots, generator).view(by_circuit.shape)
        counts = counts.movedim(2, 1)[is_branch].movedim(0, 1)
        frequencies = counts / shots / torch.where(reach > 0, reach, 1)
        return frequencies.flatten(0, 1).to(probabilities.dtype)
