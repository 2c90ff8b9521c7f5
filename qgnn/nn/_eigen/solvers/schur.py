"""True eigenvalues of a matrix that is not Hermitian, from exact values.

Re⟨ψ|A|ψ⟩ sees only (A + A†)/2. Instead, with Q the projector on the states found so far,

    C(ψ) = ‖(1 - Q)(A - λ)ψ‖² + β·‖Qψ‖²,   λ = ⟨ψ|A|ψ⟩,

is minimised. Its zeros are Schur vectors, so the steps are:

1. Drop the edges between strong components, which changes no eigenvalue.
2. Find one Schur vector after another, and take each eigenvalue as ⟨ψ|A|ψ⟩.
3. Merge the values that rounding has scattered around a defective eigenvalue.
4. For each wanted λ, minimise ‖(A - λ)ψ‖² with the whole matrix, which gives its eigenvector.

Step 1 is classical, and so is orthogonalising the found states in step 2. ``measured_schur`` does
neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import either
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import Cost, overlaps
from qgnn.nn._eigen.solvers.first_order import value_and_gradient
from qgnn.nn._eigen.solvers.minimise import Settings, minimise
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.operators._observable import Observable
from qgnn.sim._engines.outcomes import squared, unit_rows

# Up to this size every eigenvalue is found. Above it, imaginary time leads to the wanted ones.
_MOST_FOR_WHOLE_SPECTRUM = 100
_FLOW_STEPS = 4000
_REMEDY = either("Symmetrise the graph", "Pass `directed=False`")


@dataclass(frozen=True)
class ResidualCost(Cost):
    """The part of Aψ that lies outside ψ and the ``found`` states; or (A - λ)ψ for a given λ."""

    operator: Observable
    found: Tensor
    eigenvalue: complex | None = None

    @property
    def scale(self) -> float:
        return self.operator.scale**2

    def total(self, states: Tensor) -> Tensor:
        vectors, padding = states.split(
            [self.operator.size, states.shape[-1] - self.operator.size], -1
        )
        stray = squared(overlaps(vectors, self.found)).sum(-1) + squared(padding).sum(-1)
        return (squared(self._residual(vectors, vectors)).sum(-1) + self.scale * stray).sum(-1)

    def error(self, states: Tensor) -> Tensor:
        return (self.total(states) / self.scale).sqrt()

    def curvature(self, states: Tensor, directions: Tensor) -> Tensor:
        """Return the Gauss-Newton part of the Hessian. The rest vanishes where the cost is zero."""
        images = self._residual(directions[:, 0], states)
        stray = overlaps(directions[:, 0], self.found) * self.operator.scale
        return (images.conj() @ images.mT + stray.conj() @ stray.mT).real

    def _residual(self, vectors: Tensor, states: Tensor) -> Tensor:
        if self.eigenvalue is not None:
            return self.operator(vectors) - self.eigenvalue * vectors
        images = self.operator(vectors) - self.operator.expectation(states)[..., None] * vectors
        images = images - overlaps(images, self.found) @ self.found.to(images)
        return images if vectors is states else images - overlaps(images, states) @ states


def lowest_eigenvectors(
    operator: Observable,
    trial: Simulated,
    starts: Tensor,
    settings: Settings,
    generator: torch.Generator | None,
) -> Tensor:
    """Return angles ``[1, k, P]`` for the eigenvalues of lowest real part."""
    nothing = starts.new_zeros(0, operator.size, dtype=torch.complex128)
    strict = replace(settings, tol=settings.tol * 1e-4)

    def eigenvector(value: complex, start: Tensor) -> tuple[Tensor, float]:
        cost = ResidualCost(operator, nothing, value)
        angles = minimise(trial, cost, start, replace(strict, max_steps=_polishing_steps(strict)))
        return angles, float(cost.error(trial.states(angles)))

    count = trial.family.count
    values = _spectrum(_within_components(operator), trial, len(starts), strict, generator)
    _merge_scattered(values, count, operator.scale, lambda v: eigenvector(v, starts[:, :1])[1])
    wanted = values[ascending(values, operator.scale)[:count]]
    pairs = zip(wanted.tolist(), starts.split(1, dim=1), strict=True)
    return torch.cat([eigenvector(*pair)[0] for pair in pairs], dim=1)


def _merge_scattered(
    values: np.ndarray, count: int, scale: float, error_at: Callable[[complex], float]
) -> None:
    """Replace the scattered copies of a defective eigenvalue by their mean, in place.

    Rounding error scatters such an eigenvalue widely, but does not move the mean.
    """
    for radius in (1e-4, 2e-3, 2e-2):
        groups = connected_components(np.abs(values - values[:, None]) < radius * scale)[1]
        for group in np.unique(groups[ascending(values, scale)[:count]]):
            cluster = values[groups == group]
            scattered = np.abs(cluster - cluster.mean()).max() > 1e-9 * scale
            if scattered and error_at(cluster.mean()) < 1e-10:
                values[groups == group] = cluster.mean()


def _polishing_steps(settings: Settings) -> int:
    return min(settings.max_steps, 30) if settings.optimizer == "newton" else settings.max_steps


def ascending(values: np.ndarray, scale: float) -> np.ndarray:
    return np.lexsort((values.imag, np.round(values.real / scale, 6)))


def _within_components(operator: Observable) -> Observable:
    """Drop edges between strong components: they change no eigenvalue, but make many defective."""
    _, component = connected_components(operator.matrix != 0, connection="strong")
    entries = operator.matrix.tocoo(copy=True)
    entries.data = entries.data * (component[entries.row] == component[entries.col])
    return Observable(sp.csr_array(entries))


def _spectrum(
    operator: Observable,
    trial: Simulated,
    restarts: int,
    settings: Settings,
    generator: torch.Generator | None,
) -> np.ndarray:
    family = trial.family
    whole = operator.size <= max(_MOST_FOR_WHOLE_SPECTRUM, family.count + 1)
    found = family.vector().new_zeros(0, operator.size, dtype=torch.complex128)
    what = f"The spectrum of a directed graph of {operator.size:,} nodes"
    require_memory(250 * restarts * operator.size**2, what, _REMEDY)
    for _ in range(operator.size if whole else family.count + 1):
        cost, start = ResidualCost(operator, found), family.random(restarts, generator)[:, :1]
        if not whole and trial.tree:
            start = _imaginary_time(trial, trial.tree, cost, start)
        state = trial.states(minimise(trial, cost, start, settings))[0, :, : operator.size]
        found = torch.cat([found, unit_rows(state - overlaps(state, found) @ found)])
    return operator.expectation(found).cpu().numpy()


def _real_overlap(trial: Simulated, image: Tensor, angles: Tensor) -> Tensor:
    return (trial.states(angles).conj() * image).real


def _imaginary_time(trial: Simulated, tree: Tree, cost: ResidualCost, angles: Tensor) -> Tensor:
    """Follow dψ/dτ = -Aψ by natural gradients of Re⟨ψ|A|φ⟩, with φ held at the present state."""
    operator = cost.operator
    for step in range(_FLOW_STEPS):
        held = trial.states(angles)
        if step % 50 == 0 and cost.error(held).min() < 1e-6:
            break
        image = operator(held) - operator.upper * held
        image = image - overlaps(image, cost.found) @ cost.found
        _, gradient = value_and_gradient(partial(_real_overlap, trial, image), angles)
        tangent = tree.along(angles, tree.per_unit_distance(angles, gradient))
        pull = (held.conj() * image).sum(-1, keepdim=True).abs()
        angles = tree.angles_of(held - tangent / (pull + operator.scale / 2))
    return angles
