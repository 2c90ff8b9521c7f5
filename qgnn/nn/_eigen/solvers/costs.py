"""What the exact solver minimises. Costs take states ``[R, d, D]``: R restarts of d states.

For the lowest eigenvectors of H, with known vectors κ, weights w and a penalty β:

    C = Σ_i w_i·(⟨ψ_i|H|ψ_i⟩ + β·Σ_κ |⟨κ|ψ_i⟩|²) + w_0·β·Σ_{j<i} |⟨ψ_j|ψ_i⟩|².

For a null vector of F, C = ‖Fψ‖². Every term is an expectation value. An optimiser sees only the
cost's values and their gradients with respect to the angles.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qgnn.operators._observable import Observable
from qgnn.sim._engines.outcomes import squared, unit_rows

# Any penalty above the spectrum's width gives exact eigenvectors, and a larger one is slower.
_MARGIN = 1.1


class Cost(ABC):
    @property
    @abstractmethod
    def scale(self) -> float:
        """The size of the cost's largest curvature."""

    @abstractmethod
    def total(self, states: Tensor) -> Tensor: ...

    @abstractmethod
    def error(self, states: Tensor) -> Tensor:
        """Return each restart's error, which is compared with the tolerance."""

    @abstractmethod
    def curvature(self, states: Tensor, directions: Tensor) -> Tensor:
        """Return half the Hessian ``[R, dP, dP]`` along ``directions`` ``[R, d, P, D]``."""

    def above_floor(self, total: Tensor) -> Tensor:
        return total

    def around(self, states: Tensor) -> "Cost":
        """Return a cost with the same minimum that suits a second-order step from ``states``."""
        return self


@dataclass(frozen=True)
class EigenCost(Cost):
    """Each state's energy, plus its squared overlaps with the ``known`` states and those before it.

    The sum weighs state j by 1/(j + 1). With these unequal weights, the minimum is the eigenvectors
    themselves, in order. With ``equal_weights``, any basis of their span is a minimum.

    Attributes:
        penalty: The factor on a squared overlap; by default just above the spectrum's width.
        relative: Judge a residual against its own eigenvalue, for spectra that crowd towards zero.
        free_lengths: The states are parts of one larger state, so their lengths may differ. Only
            their mean squared length is at most 1.
    """

    observable: Observable
    known: Tensor
    penalty: float | None = None
    equal_weights: bool = False
    relative: bool = False
    free_lengths: bool = False
    _mutual: Tensor | None = None

    @property
    def scale(self) -> float:
        return max(self.observable.scale, self.penalty or 0)

    def total(self, states: Tensor) -> Tensor:
        return self.combine(
            self.observable.expectation(states).real,
            squared(overlaps(states, self.known)).sum(-1),
            squared(overlaps(states, states)),
            squared(states).sum(-1) if self.free_lengths else None,
        )

    def combine(
        self, energies: Tensor, with_known: Tensor, mutual: Tensor, lengths: Tensor | None = None
    ) -> Tensor:
        """Return C from its terms, whether they are exact or measured."""
        cost = (energies + self.factor * with_known) @ self._weights(energies)
        if lengths is not None:
            # Without this term, amplitude on an unused value of the ancillas would cost nothing.
            cost = cost + (self.observable.upper + self.observable.scale) * (1 - lengths.mean(-1))
        return cost + self._pair_factor(energies) * mutual.tril(-1).sum((-2, -1))

    def each(self, states: Tensor, others: Tensor) -> Tensor:
        """Return each state's cost ``[R, d]``, with the earlier states taken from ``others``."""
        overlap = squared(overlaps(states, self.known)).sum(-1)
        overlap = overlap + squared(overlaps(states, others)).tril(-1).sum(-1)
        return self.observable.expectation(states).real + self.factor * overlap

    def error(self, states: Tensor) -> Tensor:
        """Return the largest residual or the largest squared overlap, whichever is greater."""
        states = unit_rows(states) if self.free_lengths else states
        images = self.observable(states)
        energies = (states.conj() * images).sum(-1, keepdim=True).real
        known = self.known.to(states)
        with_known, mutual = overlaps(states, known), overlaps(states, states).tril(-1)
        # The known states need not be eigenvectors of a thresholded operator. The penalty balances
        # the residual along them, so that part is left out.
        residuals = images - energies * states
        residuals = residuals - overlaps(residuals, known) @ known
        lengths, scale = residuals.norm(dim=-1), self.observable.scale
        if self.relative:
            worst = (lengths / (energies[..., 0].abs() + 1e-10 * scale)).amax(-1)
        else:
            worst = self.observable.error(lengths, energies[..., 0]).amax(-1)
        return worst.maximum(squared(torch.cat([with_known, mutual], -1)).amax((-2, -1)))

    def above_floor(self, total: Tensor) -> Tensor:
        return total - self.observable.lower

    def around(self, states: Tensor) -> "EigenCost":
        """Lower the penalty between states as their energies fall.

        A penalty far above the energies makes the cost a narrow, curved valley.
        """
        if states.shape[-2] == 1 or self.penalty is not None:
            return self
        highest = self.above_floor(self.observable.expectation(states).real).amax(-1)
        apart = 1 - squared(overlaps(states, states)).tril(-1).amax((-2, -1))
        return replace(self, _mutual=4 * highest / apart.clamp(min=1e-3) + 1e-13 * self.scale)

    def curvature(self, states: Tensor, directions: Tensor) -> Tensor:
        restarts, count, size, _ = directions.shape
        matrix = self.observable.dense(states)
        known = self.known.to(states)
        matrix += self.factor * known.T @ known.conj()
        weights = self._weights(states.real[..., 0])
        pair = (self._pair_factor(states.real[..., 0]) * weights.new_ones(restarts))[:, None, None]
        result = weights.new_zeros(restarts, count, size, count, size)
        for i in range(count):
            block = result[:, i, :, i]
            block += _energy_curvature(matrix, states[:, i], directions[:, i]).mul_(weights[i])
            for j in set(range(count)) - {i}:
                within, across = _overlap_curvature(
                    states[:, [i, j]], directions[:, i], directions[:, j]
                )
                block += within.mul_(pair)
                result[:, i, :, j] = across.mul_(pair)
        return result.view(restarts, count * size, count * size)

    def curvature_terms(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the w and C of ``SparseCurvature``, and w_0·β, for each restart of real states."""
        penalties = self.factor * squared(overlaps(states, self.known)).sum(-1)
        energies = self.observable.expectation(states) + penalties
        weights = self._weights(energies).expand_as(energies)
        pair = self._pair_factor(energies) * energies.new_ones(len(states))
        mutual = overlaps(states, states).tril(-1)
        mutual = mutual + mutual.mT
        diagonal = weights * energies + pair[:, None] * squared(mutual).sum(-1)
        return weights, pair[:, None, None] * mutual - torch.diag_embed(diagonal), pair

    @property
    def factor(self) -> float:
        """The penalty β."""
        return _MARGIN * self.observable.scale if self.penalty is None else self.penalty

    def _weights(self, energies: Tensor) -> Tensor:
        ranks = torch.arange(1, energies.shape[-1] + 1).to(energies)
        weights = ranks ** (0 if self.equal_weights else -1)
        return weights / weights.sum()

    def _pair_factor(self, energies: Tensor) -> Tensor:
        return self._weights(energies)[0] * (self.factor if self._mutual is None else self._mutual)


@dataclass(frozen=True)
class NullCost(Cost):
    """The cost ‖Fψ‖². ``factors`` ``[R, M, D]`` holds an F of norm ≤ 1 for each of R states."""

    factors: Tensor

    @property
    def scale(self) -> float:
        return 1.0

    def total(self, states: Tensor) -> Tensor:
        return squared(states @ self.factors.to(states).mT).sum((-2, -1))

    def error(self, states: Tensor) -> Tensor:
        return self.total(states).sqrt()

    def curvature(self, states: Tensor, directions: Tensor) -> Tensor:
        images = directions[:, 0] @ self.factors.to(states).mT
        result = (images.conj() @ images.mT).real
        result.diagonal(0, 1, 2).sub_(self.total(states)[:, None])
        return result


def _energy_curvature(matrix: Tensor, state: Tensor, tangents: Tensor) -> Tensor:
    """Return ⟨t_a|H|t_b⟩ - E·δ_ab. The E term arises because the state keeps unit length."""
    result = (tangents.conj() @ matrix @ tangents.mT).real
    result.diagonal(0, 1, 2).sub_((state.conj() * (state @ matrix.T)).sum(-1, keepdim=True).real)
    return result


def _overlap_curvature(pair: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return two blocks of half the Hessian of ⟨ψ|φ⟩²: the ψψ block and the ψφ block."""
    here, there = first @ pair[:, 1, :, None], second @ pair[:, 0, :, None]
    overlap = (pair[:, 0] * pair[:, 1]).sum(-1)[:, None, None]
    within = here * here.mT
    within.diagonal(0, 1, 2).sub_(overlap[..., 0] ** 2)
    return within, here * there.mT + overlap * first @ second.mT


def overlaps(states: Tensor, others: Tensor) -> Tensor:
    """Return ⟨others[j]|states[i]⟩ at ``[..., i, j]``."""
    return states @ others.to(states).mH
