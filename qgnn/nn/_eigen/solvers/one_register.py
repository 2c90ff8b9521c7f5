"""What the solvers share whose states all have the same length."""

from abc import abstractmethod

import torch
from torch import Tensor

from qgnn.nn._eigen.solvers.measurement import meter_for
from qgnn.nn._eigen.solvers.problem import Arrangement, Estimate, Solver
from qgnn.nn._eigen.solvers.schur import ascending
from qgnn.sim._engines.outcomes import unit_rows


class RegisterSolver(Solver):
    @abstractmethod
    def vectors(self) -> Tensor:
        """Return the states ``[d, size]`` without padding, normalised, each up to a phase."""

    def order(self) -> Tensor:
        values = self.eigenvalues()[0]
        if self.problem.hermitian:
            return values.real.argsort(stable=True)
        order = ascending(values.numpy(force=True), self.problem.matrix.scale)
        return torch.tensor(order, device=values.device)

    @torch.no_grad()
    def arrangement(self, vectors: Tensor | None = None) -> Arrangement:
        order = self.order()
        sizes = (self.vectors() if vectors is None else vectors)[order].abs()
        # Symmetric graphs have entries of equal size; the first of them decides.
        return Arrangement(order, (sizes >= 0.99 * sizes.amax(-1, keepdim=True)).byte().argmax(-1))

    def columns(self, fixed: Arrangement | None) -> Tensor:
        vectors = self.vectors()
        order, pivots = fixed or self.arrangement(vectors)
        vectors = signs(vectors[order], pivots)[:, None] * vectors[order]
        if self.problem.hermitian and self.problem.matrix.matrix.dtype.kind != "c":
            # A real symmetric matrix has real eigenvectors, even if the ansatz is complex.
            return unit_rows(vectors.real).T
        return vectors.T

    def in_order(self, values: Tensor, order: Tensor) -> Tensor:
        return values[order]

    def measure(self, shots: int, order: Tensor) -> Estimate:
        found = meter_for(self.problem, self.backend, shots).estimate()
        return Estimate(
            self.problem.sign * found.energies[order],
            found.overlaps[order][:, order],
            found.trivial_overlaps[order],
            found.circuits,
        )


def signs(states: Tensor, pivots: Tensor) -> Tensor:
    """Return the phases that make each state positive at its pivot."""
    pivotal = states.gather(1, pivots[:, None])[:, 0]
    return torch.where(pivotal != 0, pivotal, 1).sgn().conj()
