"""Solve an eigenproblem from exact expectation values and their derivatives."""

from dataclasses import replace

import torch
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.nn._eigen.solvers.costs import overlaps
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS, Settings, minimise
from qgnn.nn._eigen.solvers.one_register import RegisterSolver
from qgnn.nn._eigen.solvers.problem import History, Options
from qgnn.nn._eigen.solvers.schur import ResidualCost, lowest_eigenvectors
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.nn._eigen.trial_states import SharedStates
from qgnn.sim._engines.outcomes import unit_rows

_WIDE_SPREAD = 1e6


class ExactSolver(RegisterSolver):
    def optimizer(self, name: str) -> str:
        if name != "auto":
            return name
        if not self.problem.on_tree:
            return "lbfgs"
        return "newton" if self.problem.second_order else "natural"

    def loss(self) -> Tensor:
        return self.problem.cost.total(self._states())[0]

    def vectors(self) -> Tensor:
        return unit_rows(self._states()[0, :, : self.problem.size])

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        values = self.problem.matrix.expectation(self.vectors())
        return values, torch.zeros_like(values.real)

    def residuals(self) -> Tensor:
        return self._residuals(self.vectors())

    def largest_overlap(self) -> float:
        return self._largest_overlap(self.vectors())

    def fit(self, starts: Tensor, options: Options, history: History) -> str | None:
        def record(step: int, states: Tensor) -> None:
            vectors = unit_rows(states[0, :, : self.problem.size])
            history.append(
                {
                    "step": step,
                    "energy": float(self.problem.matrix.expectation(vectors).real.mean()),
                    "orthogonality": self._largest_overlap(vectors),
                    "residual": float(self._residuals(vectors).max()),
                }
            )

        name = options.optimizer
        tol = self._default_tolerance(name) if options.tol is None else options.tol
        limit = OPTIMIZERS[name] if options.max_steps is None else options.max_steps
        settings = Settings(name, limit, tol, options.lr, options.progress, record)
        self.trial.assign(self._solve(starts, settings)[0])
        if (error := self._error()) <= tol:
            return None
        spread = self.problem.lowest.scale / self.problem.lowest.finest
        doubt: str = Message("the error is {:.1e}, above `tol={:g}` ", error, tol)
        doubt += (
            f"(largest residual {self.residuals().max():.1e}, "
            f"largest overlap {self.largest_overlap():.1e})"
        )
        if spread > _WIDE_SPREAD:
            doubt += (
                f"; the matrix entries differ in size by a factor of {spread:.0e}, so narrow their "
                "range if you can"
            )
        return doubt

    @property
    def _simulated(self) -> Simulated:
        return Simulated(self.trial, self.backend)

    def _states(self) -> Tensor:
        return self._simulated.states(self.trial.vector())

    def _default_tolerance(self, optimizer: str) -> float:
        if self.problem.relative:
            # Residuals are then relative to each eigenvalue, which is about as large as the gaps.
            return 1e-3 if optimizer == "newton" else 1e-2
        precise = self._simulated.keeps_double_precision and self.problem.on_tree
        precise &= next(self.trial.parameters()).dtype == torch.float64
        return 1e-8 if precise and optimizer in ("natural", "newton") else 1e-4

    def _solve(self, starts: Tensor, settings: Settings) -> Tensor:
        cost, trial = self.problem.cost, self._simulated
        # On a tree the natural gradient deflates all states at once.
        at_once = self.problem.on_tree and settings.optimizer == "natural"
        if at_once or isinstance(self.trial, SharedStates) or not self.problem.deflate:
            return minimise(trial, cost, starts, settings)
        found = []
        for start in starts.split(1, dim=1):
            # Each state inherits the errors of those before it.
            stricter = replace(settings, tol=settings.tol / (4 * self.trial.count))
            found.append(minimise(trial, cost, start, stricter))
            state = trial.states(found[-1])[0]
            cost = replace(cost, known=torch.cat([cost.known.to(state), state]))
        return torch.cat(found, dim=1)

    def _error(self) -> float:
        return float(self.problem.cost.error(self._states()))

    def _residuals(self, vectors: Tensor) -> Tensor:
        images = self.problem.matrix(vectors)
        return (images - (vectors.conj() * images).sum(-1, keepdim=True) * vectors).norm(dim=-1)

    def _largest_overlap(self, vectors: Tensor) -> float:
        shared = [overlaps(vectors, vectors).tril(-1), overlaps(vectors, self.problem.known)]
        return float(torch.cat(shared, -1).abs().max())


class ExactDirectedSolver(ExactSolver):
    """For a matrix that is not Hermitian; see ``schur``."""

    def loss(self) -> Tensor:
        return self._residual_cost().total(self._states()[0, :, None]).sum()

    def _solve(self, starts: Tensor, settings: Settings) -> Tensor:
        quiet = replace(settings, report=None)
        return lowest_eigenvectors(
            self.problem.lowest, self._simulated, starts, quiet, self.generator
        )

    def _error(self) -> float:
        states, operator = self._states()[0, :, None], self.problem.lowest
        residuals = self._residual_cost().total(states).sqrt()
        return float(operator.error(residuals, operator.expectation(self.vectors())).max())

    def _residual_cost(self) -> ResidualCost:
        return ResidualCost(self.problem.lowest, torch.zeros(0, self.problem.size))
