"""The module that finds the lowest eigenvectors of an observable."""

from typing import Any, Self

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.messages import Message, either
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import Backend, Simulator, Usage
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._eigen.cost import solver_cost
from qgnn.nn._eigen.solvers.choice import solver_for
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS
from qgnn.nn._eigen.solvers.one_register import signs
from qgnn.nn._eigen.solvers.problem import Arrangement, Eigenproblem, Estimate, Options, Solver
from qgnn.nn._eigen.solvers.shortcut import Simulated
from qgnn.nn._eigen.solvers.verdict import TooNoisy
from qgnn.nn._eigen.trial_states import LayeredStates, SharedStates, TreeStates, TrialStates
from qgnn.nn._method import QuantumMethod, setting, warn_unused
from qgnn.sim._engines.outcomes import unit_rows

_ANSATZE = ("auto", "tree", "layered", "paper", "ring", "multiplexed")
USE_DEFAULTS = either("use the default ansatz and optimizer", "use `optimizer='auto'`")
_NOISE_REMEDY = Message(
    "More steps would not help, so the fit has stopped. Lower the noise, or on a QiskitBackend "
    "pass `mitigate_readout=True` or `zne=True`"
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
            "layers cannot change the depth of this ansatz. Leave layers unset, or pass "
            "ansatz='layered'."
        )
    if ansatz in ("auto", "tree"):
        return TreeStates(count, size, phases)
    return SharedStates(count, size, ansatz, layers)


def known_vectors(size: int, vector: np.ndarray | None = None) -> Tensor:
    if vector is None:
        return torch.zeros(0, size).double()
    return unit_rows(torch.from_numpy(vector)[None])


class Eigensolver(QuantumMethod):
    """The base of the variational modules, whose docstrings list its public attributes.

    Angles are kept in double precision, and outputs have the module's dtype.
    """

    order: Tensor
    pivots: Tensor
    _like: Tensor
    _remedy = Message("Raise `max_steps`, raise `shots` if you sample, or {}", USE_DEFAULTS)
    engine, shots = setting("engine", strict=True), setting("shots", strict=True)
    takes_data = False
    # Whether the last fit found that noise keeps it from converging.
    _is_too_noisy = False
    # Tells the trainer not to store the angles in half precision.
    _needs_fine_angles = True
    _needs_double = True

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
        # A tree's cost has no local minimum but the global one, so one start is enough.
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
            warn_unused(name, "on an eigensolver. Set its optimizer instead, such as to 'spsa'")
        super().__setattr__(name, value)

    @property
    def seed(self) -> int | None:
        """The seed of the random starts and of the module's own simulator.

        Assigning a seed restarts both random streams.
        """
        return self._default_simulator.seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._default_simulator.seed = seed
        self._warn_if_seed_misses_shots(seed)

    @property
    def optimizer(self) -> str:
        """The name of the optimiser that :meth:`fit` uses. It can be assigned.

        For ``"auto"`` this gives the optimiser that is chosen for the current backend.
        """
        return self._solver.optimizer(self._optimizer)

    @optimizer.setter
    def optimizer(self, name: str) -> None:
        self._checked_optimizer(name)
        self._optimizer = name

    def reset_parameters(self) -> None:
        """Draw new random angles, so that the next :meth:`fit` starts afresh."""
        self.ansatz.assign(self.ansatz.random(1, self._classical_generator)[0])
        self.order.fill_(-1)
        self.converged = False

    def forward(self) -> Tensor:
        """Return the vectors as the columns of ``[N, vectors]``, by ascending eigenvalue.

        Each column has length 1, and is differentiable with respect to the angles.
        """
        columns, dtype = self._solver.columns(self._fitted_arrangement), self._like.dtype
        return columns.to(dtype.to_complex() if columns.is_complex() else dtype)

    def loss(self) -> Tensor:
        """Return the cost function, whose minimum is at the eigenvectors, as a scalar.

        The backend evaluates it. It is differentiable, so it can be added to the loss of a task and
        trained with any torch optimiser.
        """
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
        """Train the angles from their current values, and return the module.

        If the result has not converged, a ``ConvergenceWarning`` says why. Call ``fit`` again to
        continue.

        Args:
            max_steps: The most steps to take. If the vectors are found one after another, the limit
                holds for each. The default depends on the optimiser.
            optimizer: The optimiser for this call, in place of the module's.
            lr: The learning rate of Adam, AdaGrad or SPSA. The natural gradient uses it only where
                it has no line search, which is with shots or noise, or on another ansatz than the
                tree.
            tol: The tolerance on each residual ``‖Hv - λv‖``. A residual must be at most ``tol``
                times the width of the spectrum, and at most ``√tol`` times its own eigenvalue.
                :class:`VQLLE` compares it with ``tol`` times the eigenvalue instead. With shots or
                noise, the default is to compare it with the gap to the next eigenvalue.
            restarts: The number of starts for this call, in place of the module's. The first start
                is the current angles, and the others are random.
            progress: Whether to show a progress bar. By default it is shown on a terminal.
        """
        optimizer = self._checked_optimizer(optimizer or self._optimizer)
        restarts = self.restarts if restarts is None else restarts
        check_count("restarts", restarts)
        self._prepare_fit()
        solver, before = self._solver, self.backend.usage
        self.history, self.converged = [], False
        with torch.no_grad():
            starts = torch.cat(
                [self.ansatz.vector(), self.ansatz.random(restarts - 1, self._classical_generator)]
            )
            doubt = solver.fit(
                starts, Options(optimizer, max_steps, tol, lr, progress), self.history
            )
            self.order.fill_(-1)
            order, pivots = solver.arrangement()
            self.order.copy_(order)
            self.pivots.copy_(pivots)
        self.converged, self.usage = doubt is None, self.backend.usage - before
        self._is_too_noisy = isinstance(doubt, TooNoisy)
        if doubt is not None:
            remedy = _NOISE_REMEDY if self._is_too_noisy else self._remedy
            message = Message("{} has not converged: {}. {}.", type(self).__name__, doubt, remedy)
            warn(message, ConvergenceWarning)
        return self

    @property
    @torch.no_grad()
    def eigenvalues(self) -> Tensor:
        """Each vector's expectation value ``⟨v|H|v⟩``, in ascending order and double precision."""
        values = self._in_order(self._solver.eigenvalues()[0])
        return values.real if self._problem.hermitian else values.to(torch.complex128)

    @property
    @torch.no_grad()
    def eigenvalue_errors(self) -> Tensor:
        """The standard errors of :attr:`eigenvalues`, from shots and from any error mitigation.

        They do not include the bias from noise that is not mitigated.
        """
        return self._in_order(self._solver.eigenvalues()[1])

    @property
    @torch.no_grad()
    def residuals(self) -> Tensor:
        """Each vector's residual ``‖Hv - λv‖``, which is 0 for an exact eigenvector of H."""
        return self._in_order(self._solver.residuals())

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """Return three numbers that show how far the fit has come.

        ``"energy"`` is the mean of the eigenvalues. ``"orthogonality"`` is the largest overlap
        ``|⟨u|v⟩|`` between two vectors, including a dropped trivial one. ``"residual"`` is the
        largest of the :attr:`residuals`.
        """
        return self._solver.diagnostics()

    @torch.no_grad()
    def measure(self, shots: int) -> Estimate:
        """Estimate the vectors' energies and overlaps from a finite number of shots.

        The estimates are unbiased. The matrix must be symmetric or Hermitian.

        Args:
            shots: The number of shots for each measurement setting.

        Returns:
            A named tuple for the d vectors. ``energies`` ``[d]`` holds each ``⟨vᵢ|H|vᵢ⟩``, and
            ``overlaps`` ``[d, d]`` each ``|⟨vᵢ|vⱼ⟩|²``. ``trivial_overlaps`` ``[d]`` holds the
            squared overlaps with the dropped trivial vector, or zeros if none is dropped.
            ``circuits`` is the number of circuits that were measured.
        """
        check_count("shots", shots)
        if not self._problem.hermitian:
            raise ValueError(
                "measure() estimates energies, which need a symmetric matrix. Use the eigenvalues "
                "property instead."
            )
        return self._solver.measure(shots, self._order())

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of ``options.steps`` gradient steps. ``qgnn.costs.estimate`` calls it."""
        return solver_cost(self._problem, options)

    def _prepare_fit(self) -> None:
        """Let a subclass measure what its matrix depends on, before the fit starts."""

    def _generators(self) -> list[torch.Generator | None]:
        return [self._classical_generator, *super()._generators()]

    @property
    def _solver(self) -> Solver:
        return solver_for(self._problem, self.backend, self._classical_generator)

    def _checked_optimizer(self, name: str) -> str:
        check_choice("optimizer", name, ("auto", *OPTIMIZERS))
        return self._solver.optimizer(name)

    def _order(self) -> Tensor:
        return self.order if self.order[0] >= 0 else self._solver.order()

    def _in_order(self, values: Tensor) -> Tensor:
        return self._solver.in_order(values, self._order())

    @property
    def _fitted_arrangement(self) -> Arrangement | None:
        """A fit stores it, so that the output does not jump when a model on top trains further."""
        return Arrangement(self.order, self.pivots) if self.order[0] >= 0 else None

    def _simulated(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the states' order, the phase that makes each pivot positive, and the states.

        They are always simulated: building a circuit needs each state's global phase, which no
        measurement shows.
        """
        solver = solver_for(self._problem, Simulator(), self._classical_generator)
        order, pivots = self._fitted_arrangement or solver.arrangement()
        trial = Simulated(self.ansatz, self.backend)
        states = trial.uncounted_states(self.ansatz.vector())[0, order]
        return order, signs(states, pivots), states
