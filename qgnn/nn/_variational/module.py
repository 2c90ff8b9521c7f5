"""The module that finds the lowest eigenvectors of an observable."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn._checks import check_choice, check_count, check_range
from qgnn._warnings import ConvergenceWarning, warn
from qgnn.circuits._amplitudes import pad_to
from qgnn.circuits._trial_states import LayeredStates, SharedStates, TreeStates, TrialStates
from qgnn.nn._variational.costs import EigenCost, overlaps
from qgnn.nn._variational.measurement import Estimate, Measurement
from qgnn.nn._variational.minimise import OPTIMIZERS, Settings, minimise
from qgnn.operators._observable import Observable
from qgnn.operators._pauli import pauli_decompose
from qgnn.sim._outcomes import unit_rows

_ANSATZE = ("auto", "tree", "layered", "paper", "ring", "multiplexed")
_WITHOUT_SHOTS = ("natural", "newton", "lbfgs")


def trial_states(
    ansatz: str | tq.QuantumModule,
    count: int,
    size: int,
    layers: int | None,
    engine: str,
    rotations: tuple[str, ...] = ("ry",),
    phases: bool = False,
) -> TrialStates:
    if isinstance(ansatz, str):
        check_choice("ansatz", ansatz, _ANSATZE)
    if ansatz in ("layered", "paper") or (ansatz == "auto" and layers is not None):
        return LayeredStates(count, size, rotations, layers, engine)
    if layers is not None and ansatz not in ("ring", "multiplexed"):
        raise ValueError(
            "This ansatz has a depth of its own. Leave layers unset, or use 'layered'."
        )
    if ansatz in ("auto", "tree"):
        return TreeStates(count, size, phases, engine)
    return SharedStates(count, size, ansatz, layers, engine)


class Eigensolver(torch.nn.Module):
    """Angles are kept in double precision, and outputs have the module's dtype.

    Attributes:
        converged: Whether the last ``fit`` met its tolerance.
        history: For the last ``fit``, the step, energy, orthogonality and residual at each report.
    """

    order: Tensor
    pivots: Tensor
    _like: Tensor
    _remedy = "Raise max_steps, or use the default ansatz and optimizer"

    def __init__(
        self,
        observable: Observable,
        trial: TrialStates,
        *,
        known: np.ndarray | None = None,
        optimizer: str = "auto",
        restarts: int | None = None,
        shots: int | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        threshold: float = 0.0,
        deflate: bool = False,
        **cost_options: Any,
    ) -> None:
        super().__init__()
        is_tree = isinstance(trial, TreeStates)
        if optimizer == "auto":
            optimizer = "adam" if shots is not None else "natural" if is_tree else "lbfgs"
        # A tree's cost has no false minimum, so one start is enough.
        self.restarts = (1 if is_tree else 5) if restarts is None else restarts
        self.ansatz, self.optimizer, self.shots = trial, optimizer, shots
        self._check_settings(optimizer, self.restarts)
        check_range("threshold", threshold)
        self._deflate = deflate and not isinstance(trial, SharedStates)
        fixed = torch.zeros(0, 1) if known is None else unit_rows(torch.from_numpy(known)[None])
        self._cost = EigenCost(observable, pad_to(fixed.double(), trial.width), **cost_options)
        self._pose(observable, threshold)

        self._generator = None if seed is None else torch.Generator().manual_seed(seed)
        self.register_buffer("order", torch.full((trial.count,), -1))
        self.register_buffer("pivots", torch.full((trial.count,), -1))
        self.register_buffer("_like", torch.zeros(0, dtype=dtype), persistent=False)
        self.converged = False
        self.history: list[dict[str, float]] = []
        if not isinstance(trial, SharedStates):
            self.reset_parameters()

    def reset_parameters(self) -> None:
        self.ansatz.assign(self.ansatz.random(1, self._generator)[0])
        self.order.fill_(-1)
        self.converged = False

    def forward(self) -> Tensor:
        """Return the vectors as columns of length one, differentiably."""
        vectors = self._vectors().T
        dtype = self._like.dtype
        return vectors.to(dtype.to_complex() if vectors.is_complex() else dtype)

    def loss(self) -> Tensor:
        """Return the cost, whose minimum is at the eigenvectors; with ``shots``, its estimate."""
        return self._objective(self._cost, self.ansatz.vector())[0]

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
            lr: The step size of Adam, AdaGrad, and the natural gradient on a layered ansatz.
            tol: The largest residual that counts as converged, relative to the spectrum's width.
            restarts: In place of the module's own. All but the first start at random.
            progress: Whether to show a bar; by default, on a terminal.
        """
        optimizer = optimizer or self.optimizer
        restarts = self.restarts if restarts is None else restarts
        self._check_settings(optimizer, restarts)
        max_steps = OPTIMIZERS[optimizer] if max_steps is None else max_steps
        tol = self._default_tolerance(optimizer) if tol is None else tol
        settings = Settings(optimizer, max_steps, tol, lr, progress)
        self.history = []
        with torch.no_grad():
            starts = torch.cat(
                [self.ansatz.vector(), self.ansatz.random(restarts - 1, self._generator)]
            )
            self.ansatz.assign(self._solve(starts, settings)[0])
            self.order.fill_(-1)
            order, pivots = self._arrangement(self._states())
            self.order.copy_(order)
            self.pivots.copy_(pivots)
            error = self._error()
        self.converged = error <= tol
        if not self.converged:
            figures = self.diagnostics()
            warn(
                f"{type(self).__name__} has not converged: the error is {error:.1e}, above "
                f"tol={tol:g} (largest residual {figures['residual']:.1e}, largest overlap "
                f"{figures['orthogonality']:.1e}). {self._remedy}.",
                ConvergenceWarning,
            )
        return self

    @property
    @torch.no_grad()
    def eigenvalues(self) -> Tensor:
        """The vectors' exact expectation values, ascending, in double precision."""
        return self._exact.expectation(self._vectors()).real

    @property
    @torch.no_grad()
    def residuals(self) -> Tensor:
        """‖Hv - λv‖ for each vector."""
        return self._residuals(self._vectors())

    @torch.no_grad()
    def diagnostics(self) -> dict[str, float]:
        """Return the mean ``energy``, largest overlap (``orthogonality``) and ``residual``."""
        return self._figures(self._vectors(), self._cost.known)

    @torch.no_grad()
    def measure(self, shots: int) -> Estimate:
        """Estimate the energies and overlaps from ``shots`` runs of each measurement setting."""
        check_count("shots", shots)
        order = self._arrangement(self._states())[0]
        *figures, circuits = self._measurement.estimate(
            self.ansatz, self.ansatz.vector(), shots, self._generator
        )
        energies, mutual, trivial = (figure[0, order] for figure in figures)
        return Estimate(energies, mutual[:, order], trivial, circuits)

    @cached_property
    def _measurement(self) -> Measurement:
        return Measurement(pauli_decompose(self._measured.matrix), self._cost.known)

    def _pose(self, observable: Observable, threshold: float = 0.0) -> None:
        width = self.ansatz.width
        self._exact, self._measured = observable, observable.padded(2**self.ansatz.state_wires)
        if threshold:
            kept = pauli_decompose(self._measured.matrix).threshold(threshold).to_sparse()
            self._measured, observable = Observable(kept), Observable(kept[:width, :width])
        self._cost = replace(self._cost, observable=observable.padded(width))
        vars(self).pop("_measurement", None)

    def _check_settings(self, optimizer: str, restarts: int) -> None:
        check_choice("optimizer", optimizer, OPTIMIZERS)
        check_count("restarts", restarts)
        if self.shots is not None:
            check_count("shots", self.shots)
            if optimizer in _WITHOUT_SHOTS:
                raise ValueError(
                    f"optimizer={optimizer!r} needs exact values. With shots, use 'adam', "
                    "'adagrad', 'cobyla' or 'nelder-mead'."
                )

    def _default_tolerance(self, optimizer: str) -> float:
        if self.shots is not None:
            return 3 / self.shots**0.5
        precise = self.ansatz.engine == "fused" and isinstance(self.ansatz, TreeStates)
        precise &= next(self.ansatz.parameters()).dtype == torch.float64
        return 1e-8 if precise and optimizer in ("natural", "newton") else 1e-4

    def _objective(self, cost: EigenCost, values: Tensor) -> Tensor:
        if self.shots is None:
            return cost.total(self.ansatz.states(values))
        found = self._measurement.estimate(self.ansatz, values, self.shots, self._generator)
        return cost.combine(found.energies, found.trivial_overlaps, found.overlaps)

    def _solve(self, starts: Tensor, settings: Settings) -> Tensor:
        cost = self._cost
        if self.shots is not None:
            return minimise(
                self.ansatz,
                cost,
                starts,
                settings,
                lambda v: self._objective(cost, v),
                self._record,
            )
        if not self._one_by_one(settings.optimizer):
            return minimise(self.ansatz, cost, starts, settings, report=self._record)
        found = []
        for own in starts.split(1, dim=1):
            # Each state inherits the errors of those before it.
            stricter = replace(settings, tol=settings.tol / (4 * self.ansatz.count))
            found.append(minimise(self.ansatz, cost, own, stricter, report=self._record))
            state = self.ansatz.states(found[-1])[0]
            cost = replace(cost, known=torch.cat([cost.known.to(state), state]))
        return torch.cat(found, dim=1)

    def _one_by_one(self, optimizer: str) -> bool:
        """On a tree the natural gradient deflates all states at once."""
        return self._deflate and not (
            optimizer == "natural" and isinstance(self.ansatz, TreeStates)
        )

    def _error(self) -> float:
        return float(self._cost.error(self._states()[None]))

    def _record(self, step: int, states: Tensor) -> None:
        figures = self._figures(states[0, :, : self._exact.size], self._cost.known)
        self.history.append({"step": step, **figures})

    def _figures(self, vectors: Tensor, known: Tensor) -> dict[str, float]:
        shared = [
            overlaps(vectors, vectors).tril(-1),
            overlaps(vectors, known[:, : self._exact.size]),
        ]
        return {
            "energy": float(self._exact.expectation(vectors).real.mean()),
            "orthogonality": float(torch.cat(shared, -1).abs().max()),
            "residual": float(self._residuals(vectors).max()),
        }

    def _residuals(self, vectors: Tensor) -> Tensor:
        images = self._exact(vectors)
        return (images - (vectors.conj() * images).sum(-1, keepdim=True) * vectors).norm(dim=-1)

    def _states(self) -> Tensor:
        return self.ansatz.states(self.ansatz.vector())[0]

    def _sort(self, vectors: Tensor) -> Tensor:
        return self._exact.expectation(vectors).real.argsort(stable=True)

    @torch.no_grad()
    def _arrangement(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states' order, and for each the entry that is made positive: its largest.

        A fit pins both, so that later training of a model on top sees no jumps.
        """
        if self.order[0] >= 0:
            return self.order, self.pivots
        vectors = unit_rows(states[:, : self._exact.size])
        order = self._sort(vectors)
        sizes = vectors[order].abs()
        # Symmetric graphs have entries of equal size; the first of them decides.
        return order, (sizes >= 0.99 * sizes.amax(-1, keepdim=True)).byte().argmax(-1)

    def _arranged(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the order, the phase to give each state in it, and those states."""
        states = self._states()
        order, pivots = self._arrangement(states)
        pivotal = states[order, pivots]
        return order, torch.where(pivotal != 0, pivotal, 1).sgn().conj(), states[order]

    def _vectors(self) -> Tensor:
        _, phases, states = self._arranged()
        vectors = phases[:, None] * states[:, : self._exact.size]
        return unit_rows(vectors if self._has_complex_vectors else vectors.real)

    @property
    def _has_complex_vectors(self) -> bool:
        return self._exact.matrix.dtype.kind == "c"
