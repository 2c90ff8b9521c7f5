"""Pick an optimiser, run it on all restarts at once, and keep the best."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qgnn._checks import check_choice, check_count, check_range
from qgnn.circuits._trial_states import TreeStates, TrialStates
from qgnn.nn._variational.costs import Cost, EigenCost
from qgnn.nn._variational.derivative_free import search
from qgnn.nn._variational.first_order import Objective, Steps, descend, lbfgs
from qgnn.nn._variational.natural import along_geodesics, with_full_metric
from qgnn.nn._variational.newton import newton

# Each optimiser with its default limit on steps.
OPTIMIZERS = {
    "natural": 10_000,
    "newton": 200,
    "lbfgs": 3000,
    "adam": 2000,
    "adagrad": 2000,
    "cobyla": 1000,
    "nelder-mead": 5000,
}


@dataclass(frozen=True)
class Settings:
    optimizer: str
    max_steps: int
    tol: float
    lr: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_count("max_steps", self.max_steps)
        check_range("tol", self.tol)
        check_range("lr", self.lr or 0)


@torch.no_grad()
def minimise(
    trial: TrialStates,
    cost: Cost,
    starts: Tensor,
    settings: Settings,
    estimate: Objective | None = None,
    report: Callable[[int, Tensor], None] | None = None,
    independent: bool = False,
) -> Tensor:
    """Return the angles ``[1, G, P]`` of the best restart, or all rows if they are ``independent``.

    With ``estimate``, such as a cost from shots, the exact cost neither steers nor stops the run.
    """
    objective = estimate or (lambda angles: cost.total(trial.states(angles)))
    result = starts if independent else starts[:1]
    if not starts.shape[-1]:
        return result
    hidden = None if settings.progress is None else not settings.progress
    with tqdm(
        desc=settings.optimizer, total=settings.max_steps, disable=hidden, leave=False
    ) as bar:
        for step, angles in _steps(trial, cost, objective, starts, settings):
            result = angles.clone()
            if not independent and len(angles) > 1:
                result = result[int(objective(angles).argmin())][None]
            states = trial.states(result)
            error = float(cost.error(states).max())
            bar.set_postfix(error=f"{error:.1e}", refresh=False)
            bar.update(step - bar.n)
            if report:
                report(step, states)
            if error <= settings.tol and estimate is None:
                break
    return result


def _steps(
    trial: TrialStates, cost: Cost, objective: Objective, starts: Tensor, settings: Settings
) -> Steps:
    def scaled(angles: Tensor) -> Tensor:
        return objective(angles) / cost.scale

    name, limit = settings.optimizer, settings.max_steps
    if name == "newton":
        if not isinstance(trial, TreeStates):
            raise ValueError("optimizer='newton' needs the tree ansatz. Use 'lbfgs' or 'natural'.")
        return newton(trial, cost, starts, limit)
    if name == "natural":
        if isinstance(trial, TreeStates) and isinstance(cost, EigenCost):
            return along_geodesics(trial, cost, starts, limit)
        return with_full_metric(trial, scaled, starts, limit, settings.lr or 0.5)
    if name == "lbfgs":
        return lbfgs(scaled, starts, limit)
    if name in ("adam", "adagrad"):
        return descend(
            name, scaled, starts, limit, settings.lr or (0.05 if name == "adam" else 0.3)
        )
    return search(name, scaled, starts, limit)
