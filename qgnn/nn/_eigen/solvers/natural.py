"""The natural gradient: steps measured by how far they move the state, not the angles.

    θ ← θ - η·g⁻¹·∇C,   with the metric g_ab = Re⟨∂_aψ|∂_bψ⟩.

On a tree g is diagonal, and a geodesic is the great circle ψ(t) = cos t·ψ + sin t·u. Along it

    C(t) = C(0) + C'(0)·sin(2t)/2 + (C(u) - C(0))·sin²t,

so one more value, at u, gives the best t. With conjugate directions and exact values, the iterates
are those of classical nonlinear conjugate gradient on the Rayleigh quotient.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import EigenCost
from qgnn.nn._eigen.solvers.first_order import REPORT_EVERY, Objective, Steps, value_and_gradient
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.sim._engines.outcomes import unit_rows

_MOMENTUM = 0.9
_DAMPING = 1e-3
_DIFFERENCE = 1e-3
_REMEDY = Message("Use `optimizer='lbfgs'`")


def along_geodesics(
    trial: Simulated, tree: Tree, cost: EigenCost, angles: Tensor, max_steps: int
) -> Steps:
    """Minimise each state's cost by conjugate natural gradients."""
    direction = previous = torch.zeros_like(trial.states(angles))
    for step in range(1, max_steps + 1):
        states, costs, ascent = _natural_gradient(trial, tree, cost, angles)
        direction = _conjugate_direction(states, ascent, previous, direction)
        unit = unit_rows(direction)
        rise = cost.each(trial.states(tree.angles_of(unit)), states) - costs
        rotation = _best_rotation(ascent, unit, rise, cost.scale)
        angles = tree.angles_of(rotation.cos() * states + rotation.sin() * unit)
        # The direction is carried along the circle, so that it stays tangent.
        direction = _dot(direction, unit) * (rotation.cos() * unit - rotation.sin() * states)
        previous = ascent
        if step % REPORT_EVERY == 0 or step == max_steps:
            yield step, angles
            if not rotation.any():
                return


def _natural_gradient(
    trial: Simulated, tree: Tree, cost: EigenCost, angles: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the states, their costs, and g⁻¹·∇C as a tangent vector of each."""
    with torch.enable_grad():
        angles = angles.detach().requires_grad_()
        states = trial.states(angles)
        costs = cost.each(states, states.detach())
        (gradient,) = torch.autograd.grad(costs.sum(), angles)
    angles = angles.detach()
    return (
        states.detach(),
        costs.detach(),
        tree.along(angles, tree.per_unit_distance(angles, gradient)),
    )


def _conjugate_direction(states: Tensor, ascent: Tensor, previous: Tensor, last: Tensor) -> Tensor:
    """Polak and Ribière's mix of the ``last`` direction with the new gradient."""
    steepness, repeated = _dot(ascent, ascent), _dot(ascent, previous)
    momentum = (steepness - repeated) / _dot(previous, previous)
    # Drop the momentum if successive gradients are far from orthogonal, which happens when the
    # earlier states have moved.
    momentum = torch.where(repeated.abs() < 0.5 * steepness, momentum, 0).nan_to_num(0, 0, 0)
    direction = momentum * last - ascent
    return direction - (states.conj() * direction).sum(-1, keepdim=True) * states


def _best_rotation(ascent: Tensor, unit: Tensor, rise: Tensor, scale: float) -> Tensor:
    """Return the t that minimises C(t), where ``rise`` is C(u) - C(0)."""
    rotation = torch.atan2(-_dot(ascent, unit), rise[..., None]) / 2
    # Among equal eigenvalues, rounding error alone would rotate a state that has converged.
    return rotation * (_dot(ascent, ascent) > (1e-13 * scale) ** 2)


def with_full_metric(
    trial: Simulated, objective: Objective, angles: Tensor, max_steps: int, lr: float
) -> Steps:
    """Take natural gradient steps with momentum, for any ansatz.

    A restart whose cost rises loses its momentum, and its learning rate is lowered.
    """
    size = angles.shape[-1]
    n_bytes = (
        16 * angles.shape[:-1].numel() * size * (size + 6 * trial.family.count * trial.family.width)
    )
    require_memory(n_bytes, f"The metric of {size:,} angles", _REMEDY)
    damping = _DAMPING * torch.eye(size).to(angles)
    rates, velocity = angles.new_full((len(angles), 1, 1), lr), torch.zeros_like(angles)
    last = angles.new_full((len(angles),), torch.inf)
    for step in range(1, max_steps + 1):
        values, gradient = value_and_gradient(objective, angles)
        rose = (values > last)[:, None, None]
        rates, last = torch.where(rose, 0.7 * rates, 1.02 * rates).clamp(max=lr), values
        natural = torch.linalg.solve(_metric(trial.states, angles) + damping, gradient)
        velocity = _MOMENTUM * velocity * ~rose - rates * natural
        angles = angles + velocity
        if step % REPORT_EVERY == 0 or step == max_steps:
            yield step, angles


def _metric(states_of: Callable[[Tensor], Tensor], angles: Tensor) -> Tensor:
    """Return Re⟨∂ψ|∂ψ⟩ ``[R, G, P, P]``. Finite differences suffice to shape a step."""
    restarts, groups, size = angles.shape
    shifts = _DIFFERENCE * torch.eye(size + 1, size).to(angles)
    shifted = states_of((angles + shifts[:, None, None]).flatten(0, 1))
    shifted = shifted.reshape(size + 1, restarts, groups, -1)
    derivatives = ((shifted[:-1] - shifted[-1]) / _DIFFERENCE).movedim(0, -2)
    return (derivatives.conj() @ derivatives.mT).real


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(-1, keepdim=True).real
