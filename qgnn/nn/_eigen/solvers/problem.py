"""An eigenproblem, and the interface of its solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qgnn.backends import Backend
from qgnn.circuits._amplitudes import pad_to
from qgnn.nn._eigen.solvers.costs import EigenCost
from qgnn.nn._eigen.trial_states import JointStates, TreeStates, TrialStates
from qgnn.operators._observable import Observable
from qgnn.operators._pauli import pauli_decompose

History = list[dict[str, float]]


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """Find the eigenvectors of ``sign * matrix`` whose eigenvalues have the lowest real parts.

    Attributes:
        matrix: The matrix whose eigenvalues and residuals are reported.
        lowest: ``sign * matrix``, with bounds on its spectrum.
        known: Unit vectors ``[q, size]`` to stay orthogonal to.
        threshold: Pauli terms of ``lowest`` below this are dropped while solving.
        penalty, equal_weights, relative: As in :class:`EigenCost`.
        deflate: Find the states one after another.
        second_order: Prefer Newton's method on a tree.
        measurement: ``"xor"`` or ``"pauli"``.
    """

    trial: TrialStates
    matrix: Observable
    lowest: Observable
    known: Tensor
    sign: int = 1
    hermitian: bool = True
    threshold: float = 0.0
    penalty: float | None = None
    equal_weights: bool = False
    relative: bool = False
    deflate: bool = False
    second_order: bool = False
    measurement: str = "xor"

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def on_tree(self) -> bool:
        return isinstance(self.trial, TreeStates)

    @cached_property
    def on_register(self) -> Observable:
        """The observable to minimise, padded to the size of the node register."""
        padded = self.lowest.padded(2**self.trial.state_wires)
        if not self.threshold:
            return padded
        return Observable(pauli_decompose(padded.matrix).threshold(self.threshold).to_sparse())

    @cached_property
    def cost(self) -> EigenCost:
        width = self.trial.width
        if self.threshold:
            observable = Observable(self.on_register.matrix[:width, :width])
        else:
            observable = self.lowest.padded(width)
        return EigenCost(
            observable,
            pad_to(self.known, width),
            self.penalty,
            self.equal_weights,
            self.relative,
            free_lengths=isinstance(self.trial, JointStates),
        )


class Options(NamedTuple):
    """The arguments of ``fit``. None asks for the solver's default."""

    optimizer: str
    max_steps: int | None
    tol: float | None
    lr: float | None
    progress: bool | None


class Arrangement(NamedTuple):
    """The states' numbers by ascending eigenvalue, and the index of each one's largest entry."""

    order: Tensor
    pivots: Tensor


class Estimate(NamedTuple):
    """Unbiased estimates from ``circuits`` measured circuits.

    Attributes:
        energies: ⟨ψᵢ|H|ψᵢ⟩ for each state.
        overlaps: |⟨ψᵢ|ψⱼ⟩|² for each pair.
        trivial_overlaps: The same with the trivial vector, or zeros if it is not dropped.
    """

    energies: Tensor
    overlaps: Tensor
    trivial_overlaps: Tensor
    circuits: int


class Solver(ABC):
    """Every result is for the trial states' current angles, in the order of those states."""

    def __init__(
        self, problem: Eigenproblem, backend: Backend, generator: torch.Generator | None
    ) -> None:
        self.problem, self.trial = problem, problem.trial
        self.backend, self.generator = backend, generator

    @abstractmethod
    def optimizer(self, name: str) -> str:
        """Return the optimiser that ``name`` stands for here, or refuse it."""

    @abstractmethod
    def loss(self) -> Tensor: ...

    @abstractmethod
    def columns(self, fixed: Arrangement | None) -> Tensor:
        """Return the module's output, arranged as is ``fixed``, or else as the states now are."""

    @abstractmethod
    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        """Return each state's expectation value of the matrix, and its standard error."""

    @abstractmethod
    def residuals(self) -> Tensor: ...

    @abstractmethod
    def largest_overlap(self) -> float:
        """Return the largest |⟨a|b⟩| of a state with another or with a known vector."""

    @abstractmethod
    def fit(self, starts: Tensor, options: Options, history: History) -> str | None:
        """Assign the best angles that are found, and say why if they have not converged."""

    @abstractmethod
    def order(self) -> Tensor:
        """Return the states' numbers by ascending eigenvalue."""

    @abstractmethod
    def arrangement(self) -> Arrangement: ...

    @abstractmethod
    def in_order(self, values: Tensor, order: Tensor) -> Tensor:
        """Lay out one value for each state as the columns are."""

    @abstractmethod
    def measure(self, shots: int, order: Tensor) -> Estimate: ...

    def diagnostics(self) -> dict[str, float]:
        return {
            "energy": float(self.eigenvalues()[0].real.mean()),
            "orthogonality": self.largest_overlap(),
            "residual": float(self.residuals().max()),
        }
