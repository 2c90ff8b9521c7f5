"""Damped Newton steps on a tree, for costs too badly conditioned for the gradient alone.

On a device the second derivatives come from circuits with two shifted angles.
"""

import torch
from torch import Tensor

from qgnn.circuits._trial_states import TreeStates
from qgnn.nn._variational.costs import Cost
from qgnn.nn._variational.first_order import Steps, value_and_gradient

_ATTEMPTS = 12
_ROUNDING = 1e-15


def newton(trial: TreeStates, cost: Cost, angles: Tensor, max_steps: int) -> Steps:
    """The damping is a multiple of the cost, so it fades as fast as the cost does.

    A step is taken only where the damped curvature is positive, which keeps clear of saddle points.
    """
    tree, damping = trial.tree, angles.new_ones(len(angles))
    identity = torch.eye(angles.shape[-1]).to(angles)
    for step in range(1, max_steps + 1):
        states = trial.states(angles)
        local = cost.around(states)
        values, gradient = value_and_gradient(lambda a, c=local: c.total(trial.states(a)), angles)  # type: ignore[misc]
        slope = tree.per_length(angles, gradient).flatten(1)[..., None]
        curvature = local.curvature(states, tree.along(angles[..., None, :], identity))
        diagonal, noise = curvature.diagonal(0, 1, 2).clone(), _ROUNDING * cost.scale
        start, waiting = angles, torch.ones_like(values, dtype=torch.bool)
        for _ in range(_ATTEMPTS):
            shift = damping * (local.above_floor(values).abs() + noise) + noise
            curvature.diagonal(0, 1, 2).copy_(diagonal + shift[:, None])
            factor, failed = torch.linalg.cholesky_ex(curvature)
            lengths = (
                torch.cholesky_solve(-slope / 2, factor).view(angles.shape).nan_to_num(0, 0, 0)
            )
            tried = tree.angles_of(states + tree.along(start, lengths))
            better = waiting & (failed == 0) & (local.total(trial.states(tried)) <= values + noise)
            angles = torch.where(better[:, None, None], tried, angles)
            damping = damping * torch.where(better, 0.4, torch.where(waiting, 3, 1))
            waiting &= ~better
            if not waiting.any():
                break
        damping = damping.clamp(1e-6, 1e12)
        yield step, angles
        if waiting.all():
            return
