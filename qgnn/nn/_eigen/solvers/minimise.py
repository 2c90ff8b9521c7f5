"""Pick an optimiser, run it on all restarts at once, and keep the best."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.messages import Message
from qgnn.nn._eigen.solvers.costs import Cost, EigenCost
from qgnn.nn._eigen.solvers.derivative_free import search, spsa
from qgnn.nn._eigen.solvers.first_order import Objective, Steps, descend, lbfgs
from qgnn.nn._eigen.solvers.natural import along_geodesics, with_full_metric
from qgnn.nn._eigen.solvers.newton import newton
from qgnn.nn._eigen.solvers.shortcut import Simulated

# Each optimiser with its default limit on steps, given exact values.
OPTIMIZERS = {
    "natural": 10_000,
    "newton": 200,
    "lbfgs": 3000,
    "adam": 2000,
    "adagrad": 2000,
    "spsa": 3000,
    "cobyla": 1000,
    "nelder-mead": 5000,
}


@dataclass(frozen=True)
class Settings:
    """``report`` is called periodically with the step and the best restart's states."""

    optimizer: str
    max_steps: int
    tol: float
    lr: float | None = None
    progress: bool | None = None
    report: Callable[[int, Tensor], None] | None = None

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        check_count("max_steps", self.max_steps)
        check_range("tol", self.tol)
        check_range("lr", self.lr or 0)

    @contextmanager
    def bar(self) -> Iterator[tqdm]:
        hidden = None if self.progress is None else not self.progress
        with tqdm(desc=self.optimizer, total=self.max_steps, disable=hidden, leave=False) as bar:
            yield bar


@torch.no_grad()
def minimise(
    trial: Simulated, cost: Cost, starts: Tensor, settings: Settings, independent: bool = False
) -> Tensor:
    """Return the best restart's angles ``[1, G, P]``, or all rows if they are ``independent``."""
    result = starts if independent else starts[:1]
    if not starts.shape[-1]:
        return result
    with settings.bar() as bar:
        for step, angles in _steps(trial, cost, starts, settings):
            result = angles.clone()
            if not independent and len(angles) > 1:
                result = result[int(cost.total(trial.states(angles)).argmin())][None]
            states = trial.states(result)
            error = float(cost.error(states).max())
            bar.set_postfix(error=f"{error:.1e}", refresh=False)
            bar.update(step - bar.n)
            if settings.report:
                settings.report(step, states)
            if error <= settings.tol:
                break
    return result


def steps_on_values(objective: Objective, starts: Tensor, settings: Settings) -> Steps:
    """Run an optimiser that needs only an objective of size about 1, and perhaps its gradient."""
    name, limit = settings.optimizer, settings.max_steps
    if name == "lbfgs":
        return lbfgs(objective, starts, limit)
    if name == "spsa":
        return spsa(objective, starts, limit, settings.lr or 2.0)
    if name in ("adam", "adagrad"):
        lr = settings.lr or (0.05 if name == "adam" else 0.3)
        return descend(name, objective, starts, limit, lr)
    return search(name, objective, starts, limit)


def _steps(trial: Simulated, cost: Cost, starts: Tensor, settings: Settings) -> Steps:
    def scaled(angles: Tensor) -> Tensor:
        return cost.total(trial.states(angles)) / cost.scale

    name, limit, tree = settings.optimizer, settings.max_steps, trial.tree
    if name == "newton":
        if tree is None:
            raise ValueError(
                Message("`optimizer='newton'` needs the tree ansatz. Use 'lbfgs' or 'natural'.")
            )
        return newton(trial, tree, cost, starts, limit)
    if name != "natural":
        return steps_on_values(scaled, starts, settings)
    if tree and isinstance(cost, EigenCost):
        return along_geodesics(trial, tree, cost, starts, limit)
    return with_full_metric(trial, scaled, starts, limit, settings.lr or 0.5)
