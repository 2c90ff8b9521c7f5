"""The variational quantum linear solver, on all points' systems Cw ∝ 1 as one batch."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qgnn._warnings import ConvergenceWarning, warn
from qgnn.circuits._tree import Tree
from qgnn.circuits._trial_states import TreeStates
from qgnn.nn._variational.costs import NullCost
from qgnn.nn._variational.minimise import OPTIMIZERS, Settings, minimise
from qgnn.sim._outcomes import squared

_WANTED = 1e-5


@dataclass(frozen=True)
class _OverlapCost(NullCost):
    """One minus eq. 27: the share of C|ψ⟩ that is not along the uniform state."""

    systems: Tensor

    def total(self, states: Tensor) -> Tensor:
        return super().total(states) / squared(states @ self.systems).sum((-2, -1))


def solve_weights(systems: np.ndarray, reg: float, optimizer: str, seed: int) -> Tensor:
    """Return each point's angles ``[N, k - 1]``, from a random start."""
    matrices = torch.from_numpy(systems)
    numerator = NullCost(matrices - matrices.mean(1, keepdim=True))
    # The ratio's numerator has the same zero and is a sum of squares, as Newton's method wants.
    cost = numerator if optimizer == "newton" else _OverlapCost(numerator.factors, matrices)
    with torch.inference_mode(False):
        trial = TreeStates(1, matrices.shape[1])
        settings = Settings(optimizer, OPTIMIZERS[optimizer], tol=1e-14, progress=False)
        starts = trial.random(len(matrices), torch.Generator().manual_seed(seed))
        angles = minimise(trial, cost, starts, settings, independent=True)
    # No eigenvalue of a system is below reg, which turns the residual into a bound on the error.
    if (bound := float(numerator.error(trial.states(angles)).max()) / reg) > _WANTED:
        warn(
            f"The reconstruction weights have not converged: they may be off by {bound:.1e}. Use "
            "weight_optimizer='newton', or raise reg.",
            ConvergenceWarning,
        )
    return angles[:, 0]


def weights_of(angles: Tensor) -> Tensor:
    """Rescale each state, which has unit length, to sum to one."""
    states = Tree(angles.shape[1] + 1).states(angles.double())
    return states / states.sum(-1, keepdim=True)
