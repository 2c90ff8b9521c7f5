"""The variational quantum linear solver, on all points' systems Cw ∝ 1 as one batch.

Let u be the uniform state. With exact values, the solver minimises one minus the paper's eq. 27,
which is the part of C|ψ⟩ that is not along u. That cost has the condition number 1/reg², which is
too large for sampling. From counts, the solver therefore minimises ⟨C⟩/|⟨u|ψ⟩|², which has the same
solution and the condition number 1/reg. Each step lowers the energy of C - μ|u⟩⟨u|, where μ is the
current value of that ratio.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._support.messages import Message, either
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import Backend
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._matrix_bases import Pairs
from qgnn.backends._tomography import reconstruct_pure
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import NullCost
from qgnn.nn._eigen.solvers.measured_steps import Descent
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS, Settings, minimise
from qgnn.nn._eigen.solvers.probes import MeasurementPlan, Probe, tree_request
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.nn._eigen.trial_states import TreeStates
from qgnn.sim._engines.outcomes import squared

# The accepted error in the weights: in double precision, and otherwise.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-5, 0.05
_MEASURED_STEPS = 24
_REPEATS = 16
_IF_EXACT = either("Use weight_optimizer='newton', or raise reg", "Raise `reg`")
_IF_MEASURED = Message("Use more shots, or raise `reg`")


class _Solution(NamedTuple):
    """If the weights' error may exceed ``tolerance``, a warning gives the ``remedy``."""

    angles: Tensor
    residual: float
    tolerance: float
    remedy: str


@dataclass(frozen=True)
class _OverlapCost(NullCost):
    systems: Tensor

    def total(self, states: Tensor) -> Tensor:
        return super().total(states) / squared(states @ self.systems).sum((-2, -1))


def solve_weights(
    systems: np.ndarray, reg: float, optimizer: str, seed: int, backend: Backend
) -> Tensor:
    """Return each point's angles ``[N, k - 1]``, from a random start."""
    with torch.inference_mode(False), torch.no_grad():
        trial = TreeStates(1, systems.shape[1])
        starts = trial.random(len(systems), torch.Generator().manual_seed(seed))
        solve = _exactly if backend.capabilities.allows_amplitudes else _from_counts
        angles, residual, tolerance, remedy = solve(backend, trial, systems, optimizer, starts)
    # No eigenvalue of a system is below reg, which turns the residual into a bound on the error.
    if (bound := residual / reg) > tolerance:
        warn(
            f"The reconstruction weights have not converged: they may be off by {bound:.1e}. "
            + remedy
            + ".",
            ConvergenceWarning,
        )
    return angles


def weights_of(angles: Tensor, backend: Backend) -> Tensor:
    """Measure each state by tomography, and rescale its amplitudes to sum to one."""
    tree = Tree(angles.shape[1] + 1)
    request = tree_request(tree, tree.states(angles.double()), ComputationalBasis(1), _REPEATS)
    return summing_to_one(
        reconstruct_pure(backend, replace(request, name="the weights"), tree.size, False)
    )


def summing_to_one(states: Tensor) -> Tensor:
    weights = states / states.sum(-1, keepdim=True)
    if failed := int((~weights.isfinite().all(-1)).sum()):
        raise ValueError(
            f"The counts give no weights for {failed} point(s), since post-selection succeeded in "
            "too few shots. " + Message("Use more shots, or raise `reg`.")
        )
    return weights


def _exactly(
    backend: Backend, family: TreeStates, systems: np.ndarray, optimizer: str, starts: Tensor
) -> _Solution:
    trial, matrices = Simulated(family, backend), torch.from_numpy(systems)
    numerator = NullCost(matrices - matrices.mean(1, keepdim=True))
    # The ratio's numerator has the same zero and is a sum of squares, as Newton's method wants.
    cost = numerator if optimizer == "newton" else _OverlapCost(numerator.factors, matrices)
    tol, tolerance = (
        (1e-14, _TOLERANCE) if trial.keeps_double_precision else (1e-6, _ROUGH_TOLERANCE)
    )
    settings = Settings(optimizer, OPTIMIZERS[optimizer], tol, progress=False)
    angles = minimise(trial, cost, starts, settings, independent=True)
    residual = float(numerator.error(trial.states(angles)).max())
    return _Solution(angles[:, 0], residual, tolerance, _IF_EXACT)


def _from_counts(
    backend: Backend, family: TreeStates, systems: np.ndarray, optimizer: str, starts: Tensor
) -> _Solution:
    if optimizer != "newton":
        raise ValueError(
            "With shots or noise, or on a backend of your own, only Newton's method can solve for "
            "the weights. Pass weight_optimizer='newton'."
        )
    tree = family.tree
    pairs = Pairs.every(tree.n_wires, tree.size, phases=False)
    on_system = MeasurementPlan(
        pairs, torch.stack([pairs.values(sp.csr_array(system)) for system in systems])
    )
    uniform = torch.full((1, tree.size), tree.size**-0.5, dtype=torch.float64)
    on_uniform = MeasurementPlan(pairs, 0 * on_system.values).plus_projectors(
        uniform, torch.ones(len(systems), 1)
    )

    def probe_at(states: Tensor) -> Probe:
        energy, overlap = (
            Probe(backend, tree, plan).energies(states, tree.size).value
            for plan in (on_system, on_uniform)
        )
        ratio = (energy / overlap.clamp(min=1e-9)).clamp(0, 1)
        return Probe(backend, tree, on_system.plus_projectors(uniform, -ratio[:, None]))

    states = Descent("newton", probe_at, tree.states(starts[:, 0]), 1.0).advance(_MEASURED_STEPS)
    squares = probe_at(states).gradients(states, _REPEATS)[1].squared_length()
    residual = float(squares.upper_bound().max().sqrt())
    return _Solution(tree.angles_of(states), residual, _ROUGH_TOLERANCE, _IF_MEASURED)
