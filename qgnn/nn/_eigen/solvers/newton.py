"""Damped Newton steps on a tree, for costs too badly conditioned for the gradient alone.

``measured_steps`` has the form that takes its derivatives from counts.
"""

import torch
from torch import Tensor

from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.solvers.costs import Cost
from qgnn.nn._eigen.solvers.curvature import curvature_for
from qgnn.nn._eigen.solvers.first_order import Steps, value_and_gradient
from qgnn.nn._eigen.solvers.shortcut import Simulated

_ATTEMPTS = 12
_ROUNDING = 1e-15


def newton(trial: Simulated, tree: Tree, cost: Cost, angles: Tensor, max_steps: int) -> Steps:
    """Take Newton steps, with a damping proportional to the cost so that both vanish together.

    A step is taken only where the damped curvature is positive, which avoids saddle points.
    """
    damping, noise = angles.new_ones(len(angles)), _ROUNDING * cost.scale
    curvature_at = curvature_for(tree, cost, angles)
    for step in range(1, max_steps + 1):
        states = trial.states(angles)
        local = cost.around(states)
        values, gradient = value_and_gradient(lambda a, c=local: c.total(trial.states(a)), angles)  # type: ignore[misc]
        curvature = curvature_at(local, angles, states, tree.per_unit_distance(angles, gradient))
        waiting = torch.ones_like(values, dtype=torch.bool)
        for _ in range(_ATTEMPTS):
            shift = damping * (local.above_floor(values).abs() + noise) + noise
            tangents, positive = curvature.step(shift)
            tried = tree.angles_of(states + tangents)
            better = waiting & positive & (local.total(trial.states(tried)) <= values + noise)
            angles = torch.where(better[:, None, None], tried, angles)
            damping = damping * torch.where(better, 0.4, torch.where(waiting, 3, 1))
            waiting &= ~better
            if not waiting.any():
                break
        damping = damping.clamp(1e-6, 1e12)
        yield step, angles
        if waiting.all():
            return
