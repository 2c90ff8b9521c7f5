"""The linear system of a Newton step: (half the Hessian + shift)·step = -gradient/2.

The simulator takes the second derivatives from the matrix, densely or in its sparse form. Both give
the same step.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.messages import Message
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import Cost, EigenCost
from qgnn.operators._factors import Elimination, Factors

_MOST_ALWAYS_DENSE = 300
# How many times faster LAPACK does one operation than a sparse factorisation does.
_DENSE_SPEED = 8
_REMEDY = Message("Use fewer points or neighbours, or `optimizer='natural'`")


class Curvature(Protocol):
    def step(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return tangent vectors ``[R, d, D]``, and whether each damped curvature is positive."""


def curvature_for(tree: Tree, cost: Cost, angles: Tensor) -> Callable[..., Curvature]:
    """Return the cheaper class, to be called with the cost, angles, states and gradient."""
    restarts, count, size = angles.shape
    copies = restarts * (3 * count**2 + 3 * count + 3) * (1 + tree.phases)
    n_bytes, what = 8 * copies * size**2, f"Newton's method on {tree.size:,} rows"
    if isinstance(cost, EigenCost) and not tree.phases and size > _MOST_ALWAYS_DENSE:
        elimination = cost.observable.elimination
        is_quicker = _DENSE_SPEED * count * elimination.operations < (count * size) ** 3
        if is_quicker or n_bytes > memory_limit():
            require_memory(count * elimination.n_bytes, what, _REMEDY)
            return partial(SparseCurvature, elimination, tree)
    require_memory(n_bytes, what, _REMEDY)
    return partial(DenseCurvature, tree)


class DenseCurvature:
    def __init__(
        self, tree: Tree, cost: Cost, angles: Tensor, states: Tensor, gradient: Tensor
    ) -> None:
        directions = tree.along(angles[..., None, :], torch.eye(angles.shape[-1]).to(angles))
        self._matrix, self._gradient = cost.curvature(states, directions), gradient
        self._diagonal = self._matrix.diagonal(0, 1, 2).clone()
        self._along = partial(tree.along, angles)

    def step(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        self._matrix.diagonal(0, 1, 2).copy_(self._diagonal + shift[:, None])
        factor, failed = torch.linalg.cholesky_ex(self._matrix)
        lengths = torch.cholesky_solve(-self._gradient.flatten(1)[..., None] / 2, factor)
        return self._along(lengths.view(self._gradient.shape).nan_to_num(0, 0, 0)), failed == 0


class SparseCurvature:
    """The same system in the d states' amplitudes, as a sparse matrix plus low-rank terms:

        A + Σ γ·u·uᵀ,   A = diag(w) ⊗ H + C ⊗ 1.

    Each penalty on an overlap gives a vector u. So does each state's unit length, with γ infinite.
    Rotating the states by C's eigenvectors splits A into d shifted copies of H. Woodbury's identity
    then adds the u, through the small matrix S = 1/γ + uᵀ·A⁻¹·u. The whole matrix is positive
    definite if A and S have equally many negative eigenvalues (Haynsworth).
    """

    def __init__(
        self,
        elimination: Elimination,
        tree: Tree,
        cost: EigenCost,
        angles: Tensor,
        states: Tensor,
        gradient: Tensor,
    ) -> None:
        self._elimination, self._like = elimination, states
        self._known, self._penalty = cost.known.numpy(force=True), cost.factor
        terms = states, -tree.along(angles, gradient) / 2, *cost.curvature_terms(states)
        self._restarts = list(zip(*(term.numpy(force=True) for term in terms), strict=True))

    def step(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        pairs = zip(shift.tolist(), self._restarts, strict=True)
        steps, positive = zip(*(self._solve(amount, *rest) for amount, rest in pairs), strict=True)
        return self._like.new_tensor(np.stack(steps)), shift.new_tensor(positive).bool()

    def _solve(
        self,
        shift: float,
        states: np.ndarray,
        descent: np.ndarray,
        weights: np.ndarray,
        coupling: np.ndarray,
        pair: float,
    ) -> tuple[np.ndarray, bool]:
        roots = weights**-0.5
        shifts, rotation = np.linalg.eigh(
            roots[:, None] * coupling * roots + np.diag(shift / weights)
        )
        rotation = roots[:, None] * rotation
        vectors, inverse_factors = self._low_rank(states, weights, pair)
        factor: Callable[[float], Factors] = cache(self._elimination.factor)
        given = np.einsum("ij,rin->jnr", rotation, np.concatenate([vectors, descent[None]]))
        try:
            solved = [
                factor(offset).solve(part) for offset, part in zip(shifts, given, strict=True)
            ]
        except RuntimeError:
            # A pivot is exactly zero.
            return 0 * states, False
        images = np.einsum("ij,jnr->rin", rotation, np.stack(solved))
        products = np.einsum("rin,sin->rs", vectors, images)
        small = products[:, :-1] + np.diag(inverse_factors)
        sizes = abs(small).max(1) ** -0.5
        values, basis = np.linalg.eigh(sizes[:, None] * small * sizes)
        amounts = sizes * (basis @ (basis.T @ (sizes * products[:, -1]) / values))
        step = images[-1] - np.tensordot(amounts, images[:-1], 1)
        negative = sum(factor(offset).count_negative() for offset in shifts)
        return np.nan_to_num(step, posinf=0, neginf=0), negative == (values < 0).sum()

    def _low_rank(
        self, states: np.ndarray, weights: np.ndarray, pair: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each u ``[d, D]``, and its 1/γ."""
        slots, terms = np.eye(len(states))[..., None], []
        for slot, state, weight in zip(slots, states, weights, strict=True):
            terms.append((slot * state, np.inf))
            terms += [(slot * known, weight * self._penalty) for known in self._known]
        for i, j in combinations(range(len(states)), 2):
            terms.append((slots[i] * states[j] + slots[j] * states[i], pair))
        vectors, factors = zip(*(term for term in terms if term[1]), strict=True)
        return np.stack(vectors), 1 / np.array(factors)
