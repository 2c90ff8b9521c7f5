"""Graph spectra by the variational eigensolver, after Payne and Srouji."""

from collections.abc import Callable

import scipy.sparse as sp
import torch
import torchquantum as tq
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_count
from qgnn.backends import Backend
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.nn._eigen.eigensolver import Eigensolver, known_vectors, trial_states
from qgnn.nn._eigen.embedding import dtype_of
from qgnn.nn._eigen.solvers.problem import Eigenproblem
from qgnn.nn._eigen.trial_states import SharedStates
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
    """Finds eigenvalues and eigenvectors of a graph with a variational quantum eigensolver (VQE).

    Following Payne and Srouji, :meth:`fit` trains one state ψ for each eigenvector of the matrix A,
    until ``A·ψ = λ·ψ`` with ``λ = ⟨ψ|A|ψ⟩``. For a symmetric matrix it minimises or maximises λ,
    and keeps each state orthogonal to the earlier ones, which is called deflation. For any other
    matrix, such as a directed graph's, it minimises the residual ``‖(A - λ)·ψ‖²``.

    :attr:`eigenvalues` are in ascending order, and calling the module returns the eigenvectors
    ``[N, k]``. If the matrix is not Hermitian, both are complex and are sorted by the eigenvalue's
    real part. If it is real and symmetric, the returned vectors are real. The eigenvalues and
    residuals are still those of :meth:`state`, which a layered ansatz makes complex.

    On a backend with shots or noise, all of these are measured again on each access.

    Args:
        matrix: A square SciPy, NumPy or torch matrix, a PyG ``Data`` or a NetworkX graph.
        k: The number of eigenvalues. None finds the whole spectrum.
        which: The end of the spectrum to find: ``"smallest"`` or ``"largest"``.
        operator: The matrix to solve. ``"adjacency"`` takes ``matrix`` as it is. The others are
            ``"laplacian"`` (with out-degrees), ``"in-laplacian"`` (with in-degrees) and
            ``"normalized-laplacian"``.
        ansatz: As in :class:`VariationalEigenmap`, except that ``"layered"`` has RX, RZ and CNOT
            gates and there is no ``"thabet-hullo"``. ``"paper"`` is the layered ansatz with the
            defaults of Payne and Srouji: 3 layers, ``measurement="pauli"``, Nelder-Mead and one
            start.
        optimizer: As in :class:`VariationalEigenmap`. For a matrix that is not Hermitian,
            ``"auto"`` takes Newton's method on the tree.
        layers, restarts, shots, seed, engine, backend, measurement: As in
            :class:`VariationalEigenmap`.

    Attributes:
        hermitian: Whether the matrix is symmetric or Hermitian.
        converged: Whether the last :meth:`fit` showed that its result is right.
        history: One dictionary for each check in the last :meth:`fit`, with the ``"step"`` and the
            values of :meth:`diagnostics`. It stays empty if the matrix is not Hermitian.
        usage: The circuits and shots that the last :meth:`fit` took.

    >>> import networkx as nx
    >>> round(GraphVQE(nx.complete_graph(5), 1, "largest").fit().eigenvalues.item(), 6)
    4.0
    """

    k: int
    which: str
    _fixed = ("matrix", "k", "which", "operator", "layers", "measurement")

    @torch.inference_mode(False)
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
        backend: Backend | None = None,
        measurement: str | None = None,
    ) -> None:
        check_choice("which", which, ("smallest", "largest"))
        check_choice("operator", operator, OPERATORS)
        checked = OPERATORS[operator](matrix)
        size, hermitian = checked.shape[0], is_hermitian(checked)
        k = size if k is None else k
        check_count("k", k)
        if k > size:
            raise ValueError(
                f"k is {k}, but the matrix has {size} eigenvalues. Ask for at most {size}."
            )
        if ansatz == "paper":
            layers = 3 if layers is None else layers
            restarts = 1 if restarts is None else restarts
            optimizer = "nelder-mead" if optimizer == "auto" else optimizer
        phases = not hermitian or checked.dtype.kind == "c"
        trial = trial_states(ansatz, k, size, layers, ("rx", "rz"), phases)
        if not hermitian and isinstance(trial, SharedStates):
            raise ValueError(
                "The matrix is not symmetric, so its eigenvectors need not be orthogonal, but this "
                "ansatz prepares only orthogonal states. Use the tree or layered ansatz."
            )
        sign = 1 if which == "smallest" else -1
        problem = Eigenproblem(
            trial,
            Observable(checked),
            Observable(sign * ((checked + checked.conj().T) / 2 if hermitian else checked)),
            known_vectors(size),
            sign,
            hermitian,
            deflate=True,
            second_order=not hermitian,
            measurement=measurement or ("pauli" if ansatz == "paper" else "xor"),
        )
        super().__init__(
            problem,
            backend=backend,
            optimizer=optimizer,
            restarts=restarts,
            seed=seed,
            dtype=dtype_of(matrix),
            engine=engine,
            shots=shots,
        )
        self.hermitian = hermitian
        self._fix(k=k, which=which)

    def state(self) -> Tensor:
        """Return the amplitudes ``[k, N]`` that the circuits prepare, without padding.

        They are always simulated, whatever the backend.
        """
        return self._simulated()[2][:, : self._problem.size]

    def to_qiskit(
        self, index: int = 0, decompose: bool = False, work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return the circuit that prepares one eigenvector on the register ``"node"``.

        Args:
            index: The eigenvector's position in :attr:`eigenvalues`.
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program(index).with_work(work_qubits).to_qiskit(decompose)

    def resources(self, index: int = 0, work_qubits: bool = False) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program(index).with_work(work_qubits).resources()

    def extra_repr(self) -> str:
        return f"{self._problem.size}, k={self.k}, which={self.which!r}"

    @torch.no_grad()
    def _program(self, index: int) -> Program:
        if not -self.k <= index < self.k:
            raise ValueError(
                f"index is {index}, but there are {self.k} eigenvector(s). Pass an index from 0 to "
                f"{self.k - 1}."
            )
        circuit = self.ansatz.state_circuit(int(self._simulated()[0][index]))
        return Program({"node": circuit.n_wires}, lambda: iter([("ANSATZ", circuit)]))
