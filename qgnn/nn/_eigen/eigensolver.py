"""The module that finds the lowest eigenvectors of an observable."""

from typing import Any, Self

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import Backend, Simulator, Usage
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._eigen.cost import solver_cost
from qgnn.nn._eigen.solvers.choice import solver_for
from qgnn.nn._eigen.solvers.measurement import Estimate, meter_for
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS
from qgnn.nn._eigen.solvers.problem import Eigenproblem, Options, Solver
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.nn._eigen.solvers.verdict import TooNoisy
from qgnn.nn._eigen.trial_states import LayeredStates, SharedStates, TreeStates, TrialStates
from qgnn.nn._method import QuantumMethod, setting, warn_unused
from qgnn.sim._outcomes import unit_rows

_ANSATZE = ("auto", "tree", "layered", "paper", "ring", "multiplexed")
_NOISE_REMEDY = (
    "More steps would not help, so the fit has stopped. Lower the noise, or on a QiskitBackend "
    "pass mitigate_readout=True or zne=True"
)


def trial_states(
    ansatz: str | tq.QuantumModule,
    count: int,
    size: int,
    layers: int | None,
    rotations: tuple[str, ...] = ("ry",),
    phases: bool = False,
) -> TrialStates:
    if isinstance(ansatz, str):
        check_choice("ansatz", ansatz, _ANSATZE)
    if ansatz in ("layered", "paper") or (ansatz == "auto" and layers is not None):
        return LayeredStates(count, size, rotations, layers)
    if layers is not None and ansatz not in ("ring", "multiplexed"):
        raise ValueError(
            "This ansatz has a depth of its own. Leave layers unset, or use 'layered'."
        )
    if ansatz in ("auto", "tree"):
        return TreeStates(count, size, phases)
    return SharedStates(count, size, ansatz, layers)


def known_vectors(size: int, vector: np.ndarray | None = None) -> Tensor:
    return (
        torch.zeros(0, size).double()
        if vector is None
        else unit_rows(torch.from_numpy(vector)[None])
    )


class Eigensolver(QuantumMethod):
    """Angles are kept in double precision, and outputs have the module's dtype.

    On a backend with shots or noise, every output and figure is measured afresh on each access.

    Attributes:
        converged: Whether the last ``fit`` showed that its result is right.
        history: For the last ``fit``, the step, energy, orthogonality and residual at each report.
        usage: The circuits and shots that the last ``fit`` took.
    """

    order: Tensor
    pivots: Tensor
    _like: Tensor
    _remedy = "Raise max_steps or any shots, or use the default ansatz and optimizer"
    engine, shots = setting("engine", strict=True), setting("shots", strict=True)
    takes_data = False
    # Whether the last fit found that noise keeps it from converging.
    _is_too_noisy = False
    # The trainer refuses to store such angles in half precision.
    _needs_fine_angles = True

    def __init__(
        self,
        problem: Eigenproblem,
        *,
        backend: Backend | None,
        optimizer: str,
        restarts: int | None,
        seed: int | None,
        dtype: torch.dtype,
        engine: str,
        shots: int | None = None,
    ) -> None:
        super().__init__()
        check_range("threshold", problem.threshold)
        check_choice("measurement", problem.measurement, ("xor", "pauli"))
        self._attach(backend, seed, engine=engine, shots=shots)
        self._warn_if_seed_misses_shots(seed)
        self._problem, self.ansatz = problem, problem.trial
        # A tree's cost has no false minimum, so one start is enough.
        self.restarts = (1 if problem.on_tree else 5) if restarts is None else restarts
        check_count("restarts", self.restarts)
        self.optimizer = optimizer

        self.register_buffer("order", torch.full((self.ansatz.count,), -1))
        self.register_buffer("pivots", torch.full((self.ansatz.count,), -1))
        self.register_buffer("_like", torch.zeros(0, dtype=dtype), persistent=False)
        self.converged, self.usage = False, Usage()
        self.history: list[dict[str, float]] = []
        if not isinstance(self.ansatz, SharedStates):
            self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "diff_method":
            warn_unused(name, "on a solver. Choose its optimizer instead, such as 'spsa'")
        super().__setattr__(name, value)

    @property
    def seed(self) -> int | None:
        """The seed of the starts and of the module's own shots. Assigning one starts both again."""
        return self._own_backend.seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._own_backend.seed = seed
        self._warn_if_seed_misses_shots(seed)

    @property
    def optimizer(self) -> str:
        """The optimiser that ``fit`` takes. What ``"auto"`` stands for depends on the backend."""
        return self._solver.optimizer(self._optimizer)

    @optimizer.setter
    def optimizer(self, name: str) -> None:
        self._checked_optimizer(name)
        self._optimizer = name

    def reset_parameters(self) -> None:
        self.ansatz.assign(self.ansatz.random(1, self._own_generator)[0])
        self.order.fill_(-1)
        self.converged = False

    def forward(self) -> Tensor:
        """Return the vectors as columns of length one, differentiably."""
        solver = self._solver
        vectors = solver.vectors()
        order, pivots = self._arrangement(solver, vectors)
        vectors = signs(vectors[order], pivots)[:, None] * vectors[order]
        if self._problem.hermitian and self._problem.matrix.matrix.dtype.kind != "c":
            # A real matrix has real eigenvectors, whatever the ansatz adds to them.
            return unit_rows(vectors.real).T.to(self._like.dtype)
        return vectors.T.to(
            self._like.dtype.to_complex() if vectors.is_complex() else self._like.dtype
        )

    def loss(self) -> Tensor:
        """Return the cost, whose minimum is at the eigenvectors, as the backend measures it."""
        return self._solver.loss()

    @torch.inference_mode(False)
    def fit(
        self,
        max_steps: int | None = None,
        *,
        optimizer: str | None = None,
        lr: float | None = None,
        tol: float | None = None,
        restarts: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Go on from the present angles, and warn if the result has not converged.

        Args:
            max_steps: The limit on steps, for each state where they are found one by one.
            optimizer: In place of the module's own.
            lr: The step size of Adam, AdaGrad, SPSA, and a natural gradient without line search.
            tol: The largest residual that counts as converged, relative to the spectrum's width.
                Beside its own eigenvalue it may be √tol. From counts, the default is to judge it
                against the gap to the next eigenvalue.
            restarts: In place of the module's own. All but the first start at random.
            progress: Whether to show a bar; by default, on a terminal.
        """
        optimizer = self._checked_optimizer(optimizer or self._optimizer)
        restarts = self.restarts if restarts is None else restarts
        check_count("restarts", restarts)
        self._prepare_fit()
        solver, before = self._solver, self.backend.usage
        self.history, self.converged = [], False
        with torch.no_grad():
            starts = torch.cat(
                [self.ansatz.vector(), self.ansatz.random(restarts - 1, self._own_generator)]
            )
            doubt = solver.fit(
                starts, Options(optimizer, max_steps, tol, lr, progress), self.history
            )
            self.order.fill_(-1)
            order, pivots = self._arrangement(solver)
            self.order.copy_(order)
            self.pivots.copy_(pivots)
        self.converged, self.usage = doubt is None, self.backend.usage - before
        self._is_too_noisy = isinstance(doubt, TooNoisy)
        if doubt is not None:
            remedy = _NOISE_REMEDY if self._is_too_noisy else self._remedy
            warn(f"{type(self).__name__} has not converged: {doubt}. {remedy}.", ConvergenceWarning)
        return self

    @property
    @torch.no_grad()
    def eigenvalues(self) -> Tensor:
        """The states' expectation values, ascending, in double precision."""
        values = self._solver.eigenvalues()[0][self._order()]
        return values.real if self._problem.hermitian else values.to(torch.complex128)

    @property
    @torch.no_grad()
    def eigenvalue_errors(self) -> Tensor:
        """The standard errors of ``eigenvalues`` from shots and from any mitigation.

        They leave out the bias of noise that is not mitigated.
        """
        return self._solver.eigenvalues()[1][self._order()]

    @property
    @torch.no_grad()
    def residuals(self) -> Tensor:
        """‖Hv - λv‖ for each state."""
        return self._solver.residuals()[self._order()]

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """Return the mean ``energy``, largest overlap (``orthogonality``) and ``residual``."""
        return self._solver.figures()

    @torch.no_grad()
    def measure(self, shots: int) -> Estimate:
        """Estimate the energies and overlaps from ``shots`` of each measurement setting."""
        check_count("shots", shots)
        if not self._problem.hermitian:
            raise ValueError("Only a symmetric matrix has energies. Use eigenvalues instead.")
        order, found = self._order(), meter_for(self._problem, self.backend, shots).estimate()
        return Estimate(
            self._problem.sign * found.energies[order],
            found.overlaps[order][:, order],
            found.trivial_overlaps[order],
            found.circuits,
        )

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of a fit of ``options.steps`` gradient steps, for ``estimate``."""
        return solver_cost(self._problem.matrix.matrix, self.ansatz, options)

    def _prepare_fit(self) -> None:
        """Measure whatever the problem itself still rests on."""

    def _generators(self) -> list[torch.Generator | None]:
        return [self._own_generator, *super()._generators()]

    @property
    def _solver(self) -> Solver:
        return solver_for(self._problem, self.backend, self._own_generator)

    def _checked_optimizer(self, name: str) -> str:
        check_choice("optimizer", name, ("auto", *OPTIMIZERS))
        return self._solver.optimizer(name)

    def _order(self) -> Tensor:
        return self.order if self.order[0] >= 0 else self._solver.order()

    @torch.no_grad()
    def _arrangement(self, solver: Solver, vectors: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the states' order, and for each the entry that is made positive: its largest.

        A fit pins both, so that later training of a model on top sees no jumps.
        """
        if self.order[0] >= 0:
            return self.order, self.pivots
        order = solver.order()
        sizes = (solver.vectors() if vectors is None else vectors)[order].abs()
        # Symmetric graphs have entries of equal size; the first of them decides.
        return order, (sizes >= 0.99 * sizes.amax(-1, keepdim=True)).byte().argmax(-1)

    def _simulated(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the order, the phase to give each state in it, and those states, without shots.

        This is how circuits are put together: a state's own phase is part of no measurement.
        """
        solver = solver_for(self._problem, Simulator(), self._own_generator)
        order, pivots = self._arrangement(solver)
        states = Simulated(self.ansatz, self.backend).uncounted_states(self.ansatz.vector())[
            0, order
        ]
        return order, signs(states, pivots), states


def signs(states: Tensor, pivots: Tensor) -> Tensor:
    """Return the phases that make each state positive at its pivot."""
    pivotal = states.gather(1, pivots[:, None])[:, 0]
    return torch.where(pivotal != 0, pivotal, 1).sgn().conj()
