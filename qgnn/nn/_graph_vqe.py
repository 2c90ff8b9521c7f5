"""Graph spectra by the variational eigensolver, after Payne and Srouji."""

from collections.abc import Callable

import scipy.sparse as sp
import torch
import torchquantum as tq
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._checks import check_choice, check_count
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.circuits._trial_states import SharedStates, TreeStates
from qgnn.nn._variational.embedding import dtype_of
from qgnn.nn._variational.measurement import Estimate
from qgnn.nn._variational.minimise import Settings
from qgnn.nn._variational.module import Eigensolver, trial_states
from qgnn.nn._variational.schur import ResidualCost, ascending, lowest_eigenvectors
from qgnn.operators._graphs import Graph, adjacency_matrix
from qgnn.operators._laplacian import laplacian
from qgnn.operators._matrices import is_hermitian
from qgnn.operators._observable import Observable

OPERATORS: dict[str, Callable[[Graph], sp.csr_array]] = {
    "adjacency": adjacency_matrix,
    "laplacian": laplacian,
    "in-laplacian": lambda graph: laplacian(graph, degree="in"),
    "normalized-laplacian": lambda graph: laplacian(graph, "sym"),
}


class GraphVQE(Eigensolver):
    """The extreme eigenpairs of a matrix or graph, or by deflation all of them.

    ``eigenvalues`` ascend, and calling the module gives their vectors ``[N, k]``. Both are complex
    for a matrix that is not Hermitian, and then go by real part.

    Args:
        matrix: A square SciPy, NumPy or torch matrix, a PyG ``Data`` or a NetworkX graph.
        k: The number of eigenpairs; None for the whole spectrum.
        which: ``"smallest"`` or ``"largest"``.
        operator: ``"adjacency"`` takes the matrix as it is. The others are ``"laplacian"`` (with
            out-degrees), ``"in-laplacian"`` and ``"normalized-laplacian"``.
        ansatz: As for :class:`VariationalEigenmap`, but ``"layered"`` has RX, RZ and CNOT gates,
            and ``"paper"`` gives it 3 layers, Nelder-Mead and one start.
        optimizer: As for :class:`VariationalEigenmap`; Newton's method for a directed graph.
        layers, restarts, shots, seed, engine: As for :class:`VariationalEigenmap`.

    >>> import networkx as nx
    >>> round(GraphVQE(nx.complete_graph(5), 1, "largest").fit().eigenvalues.item(), 6)
    4.0
    """

    def __init__(
        self,
        matrix: Graph,
        k: int | None = 1,
        which: str = "smallest",
        *,
        operator: str = "adjacency",
        ansatz: str | tq.QuantumModule = "auto",
        layers: int | None = None,
        optimizer: str = "auto",
        restarts: int | None = None,
        shots: int | None = None,
        seed: int | None = None,
        engine: str = "fused",
    ) -> None:
        check_choice("which", which, ("smallest", "largest"))
        check_choice("operator", operator, OPERATORS)
        checked = OPERATORS[operator](matrix)
        size, hermitian = checked.shape[0], is_hermitian(checked)
        k = size if k is None else k
        check_count("k", k)
        if k > size:
            raise ValueError(f"k is {k}, but the matrix has {size} eigenvalues. Ask for no more.")
        if ansatz == "paper":
            layers, restarts = 3 if layers is None else layers, 1 if restarts is None else restarts
            optimizer = "nelder-mead" if optimizer == "auto" else optimizer
        phases = not hermitian or checked.dtype.kind == "c"
        trial = trial_states(ansatz, k, size, layers, engine, ("rx", "rz"), phases)
        if not hermitian:
            if shots is not None or isinstance(trial, SharedStates):
                raise ValueError(
                    "The matrix is not symmetric, so it is no observable and its eigenvectors are "
                    "not orthogonal. Leave shots unset and use the tree or layered ansatz."
                )
            if optimizer == "auto" and isinstance(trial, TreeStates):
                optimizer = "newton"
        sign = 1 if which == "smallest" else -1
        super().__init__(
            Observable(sign * ((checked + checked.conj().T) / 2 if hermitian else checked)),
            trial,
            optimizer=optimizer,
            restarts=restarts,
            shots=shots,
            seed=seed,
            dtype=dtype_of(matrix),
            deflate=True,
        )
        self._wanted_lowest, self._exact = self._exact, Observable(checked)
        self.k, self.which, self.hermitian, self._sign = k, which, hermitian, sign

    @property
    @torch.no_grad()
    def eigenvalues(self) -> Tensor:
        """The vectors' exact expectation values, ascending, in double precision."""
        values = self._exact.expectation(self._vectors())
        return values.real if self.hermitian else values.to(torch.complex128)

    def loss(self) -> Tensor:
        """As for the eigenmap. For a directed graph it is Σ‖(A - λ)ψ‖², zero at eigenvectors."""
        if self.hermitian:
            return super().loss()
        return self._residual_cost().total(self._states()[:, None]).sum()

    def measure(self, shots: int) -> Estimate:
        """Estimate the eigenvalues from ``shots`` runs of each group of Pauli terms."""
        if not self.hermitian:
            raise ValueError("Only a symmetric matrix can be measured. Use eigenvalues instead.")
        found = super().measure(shots)
        return found._replace(energies=self._sign * found.energies)

    def to_qiskit(self, index: int = 0, decompose: bool = False) -> QuantumCircuit:
        """Return the circuit, on the register ``"node"``, that prepares eigenvector ``index``."""
        return self._program(index).to_qiskit(decompose)

    def resources(self, index: int = 0) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program(index).resources()

    def extra_repr(self) -> str:
        return f"{self._exact.size}, k={self.k}, which={self.which!r}"

    @torch.no_grad()
    def _program(self, index: int) -> Program:
        if not -self.k <= index < self.k:
            raise ValueError(f"index is {index}, but there are {self.k} eigenvector(s), from 0.")
        circuit = self.ansatz.state_circuit(int(self._arranged()[0][index]))
        return Program({"node": circuit.n_wires}, lambda: iter([("ANSATZ", circuit)]))

    @property
    def _has_complex_vectors(self) -> bool:
        return not self.hermitian or super()._has_complex_vectors

    def _residual_cost(self) -> ResidualCost:
        return ResidualCost(self._wanted_lowest, torch.zeros(0, self._exact.size))

    def _solve(self, starts: Tensor, settings: Settings) -> Tensor:
        if self.hermitian:
            return super()._solve(starts, settings)
        return lowest_eigenvectors(
            self._wanted_lowest, self.ansatz, starts, settings, self._generator
        )

    def _error(self) -> float:
        if self.hermitian:
            return super()._error()
        return float(self._residual_cost().error(self._states()[:, None]).max())

    def _sort(self, vectors: Tensor) -> Tensor:
        if self.hermitian:
            return super()._sort(vectors)
        values = self._exact.expectation(vectors).numpy(force=True)
        return torch.tensor(ascending(values, self._exact.scale), device=vectors.device)
