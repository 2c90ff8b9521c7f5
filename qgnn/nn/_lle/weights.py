"""The variational quantum linear solver, on all points' systems Cw ∝ 1 as one batch.

With u the uniform state, exact values minimise one minus eq. 27, the part of C|ψ⟩ that is not
along u. Its curvature spans 1/reg², which no counts resolve. So they minimise ⟨C⟩/|⟨u|ψ⟩|², which
has the same solution and spans 1/reg: as the energy of C - μ|u⟩⟨u|, with μ that ratio so far.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._matrix_bases import Pairs
from qgnn.backends._shortcuts import Needs
from qgnn.backends._tomography import read_pure
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import NullCost
from qgnn.nn._eigen.solvers.measured_steps import Descent
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS, Settings, minimise
from qgnn.nn._eigen.solvers.probes import Gauge, Probe, tree_request
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.nn._eigen.trial_states import TreeStates
from qgnn.sim._outcomes import squared

# The error in the weights that passes, in double precision and otherwise.
_WANTED, _WANTED_ROUGHLY = 1e-5, 0.05
_MEASURED_STEPS = 24
_REPEATS = 16


class _Solution(NamedTuple):
    """``wanted`` is the error in the weights that passes, and ``remedy`` is for a larger one."""

    angles: Tensor
    residual: float
    wanted: float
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
        solve = backend._choose_route(_exactly, _from_counts, Needs.EXACT | Needs.BYPASS)
        angles, residual, wanted, remedy = solve(backend, trial, systems, optimizer, starts)
    # No eigenvalue of a system is below reg, which turns the residual into a bound on the error.
    if (bound := residual / reg) > wanted:
        warn(
            f"The reconstruction weights have not converged: they may be off by {bound:.1e}. "
            f"{remedy}.",
            ConvergenceWarning,
        )
    return angles


def weights_of(angles: Tensor, backend: Backend) -> Tensor:
    """Read each state, which has unit length, and rescale it to sum to one."""
    tree = Tree(angles.shape[1] + 1)
    request = tree_request(tree, tree.states(angles.double()), Standard(1), _REPEATS)
    return summing_to_one(
        read_pure(backend, replace(request, name="the weights"), tree.size, False)
    )


def summing_to_one(states: Tensor) -> Tensor:
    weights = states / states.sum(-1, keepdim=True)
    if lost := int((~weights.isfinite().all(-1)).sum()):
        raise ValueError(
            f"The counts give no weights for {lost} point(s), since too few runs passed. Use more "
            "shots, or raise reg."
        )
    return weights


def _exactly(
    backend: Backend, family: TreeStates, systems: np.ndarray, optimizer: str, starts: Tensor
) -> _Solution:
    trial, matrices = Simulated(family, backend), torch.from_numpy(systems)
    numerator = NullCost(matrices - matrices.mean(1, keepdim=True))
    # The ratio's numerator has the same zero and is a sum of squares, as Newton's method wants.
    cost = numerator if optimizer == "newton" else _OverlapCost(numerator.factors, matrices)
    tol, wanted = (1e-14, _WANTED) if trial.keeps_double_precision else (1e-6, _WANTED_ROUGHLY)
    settings = Settings(optimizer, OPTIMIZERS[optimizer], tol, progress=False)
    angles = minimise(trial, cost, starts, settings, independent=True)
    residual = float(numerator.error(trial.states(angles)).max())
    return _Solution(angles[:, 0], residual, wanted, "Use weight_optimizer='newton', or raise reg")


def _from_counts(
    backend: Backend, family: TreeStates, systems: np.ndarray, optimizer: str, starts: Tensor
) -> _Solution:
    if optimizer != "newton":
        raise ValueError(
            "With shots or noise, or on a backend of your own, the weights take "
            "weight_optimizer='newton' only."
        )
    tree = family.tree
    pairs = Pairs.every(tree.n_wires, tree.size, phases=False)
    on_system = Gauge(
        pairs, torch.stack([pairs.values(sp.csr_array(system)) for system in systems])
    )
    uniform = torch.full((1, tree.size), tree.size**-0.5, dtype=torch.float64)
    on_uniform = Gauge(pairs, 0 * on_system.values).plus_projectors(
        uniform, torch.ones(len(systems), 1)
    )

    def probe_at(states: Tensor) -> Probe:
        energy, overlap = (
            Probe(backend, tree, gauge).energies(states, tree.size).value
            for gauge in (on_system, on_uniform)
        )
        ratio = (energy / overlap.clamp(min=1e-9)).clamp(0, 1)
        return Probe(backend, tree, on_system.plus_projectors(uniform, -ratio[:, None]))

    states = Descent("newton", probe_at, tree.states(starts[:, 0]), 1.0).advance(_MEASURED_STEPS)
    squares = probe_at(states).gradients(states, _REPEATS)[1].squared_length()
    residual = float(squares.upper_bound().max().sqrt())
    return _Solution(
        tree.angles_of(states), residual, _WANTED_ROUGHLY, "Use more shots, or raise reg"
    )
