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
    """The extreme eigenpairs of a matrix or graph, or by deflation all of them.

    ``eigenvalues`` ascend, and calling the module gives their vectors ``[N, k]``. Both are complex
    for a matrix that is not Hermitian, and then go by real part. For a real symmetric one
    the vectors are real; eigenvalues and residuals are those of :meth:`state`, which may not be.

    Args:
        matrix: A square SciPy, NumPy or torch matrix, a PyG ``Data`` or a NetworkX graph.
        k: The number of eigenpairs; None for the whole spectrum.
        which: ``"smallest"`` or ``"largest"``.
        operator: ``"adjacency"`` takes the matrix as it is. The others are ``"laplacian"`` (with
            out-degrees), ``"in-laplacian"`` and ``"normalized-laplacian"``.
        ansatz: As for :class:`VariationalEigenmap`, but ``"layered"`` has RX, RZ and CNOT gates,
            and ``"paper"`` gives it 3 layers, Pauli groups, Nelder-Mead and one start.
        optimizer: As for :class:`VariationalEigenmap`; Newton's method for a directed graph.
        layers, restarts, shots, seed, engine, backend, measurement: As for the eigenmap.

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
            raise ValueError(f"k is {k}, but the matrix has {size} eigenvalues. Ask for no more.")
        if ansatz == "paper":
            layers, restarts = 3 if layers is None else layers, 1 if restarts is None else restarts
            optimizer = "nelder-mead" if optimizer == "auto" else optimizer
        phases = not hermitian or checked.dtype.kind == "c"
        trial = trial_states(ansatz, k, size, layers, ("rx", "rz"), phases)
        if not hermitian and isinstance(trial, SharedStates):
            raise ValueError(
                "The matrix is not symmetric, so its eigenvectors are not orthogonal, as those of "
                "a shared ansatz are. Use the tree or layered ansatz."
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
        """Return the simulated amplitudes ``[k, N]`` that the circuits prepare, without padding."""
        return self._simulated()[2][:, : self._problem.size]

    def to_qiskit(
        self, index: int = 0, decompose: bool = False, work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return the circuit, on the register ``"node"``, that prepares eigenvector ``index``."""
        return self._program(index).with_work(work_qubits).to_qiskit(decompose)

    def resources(self, index: int = 0, work_qubits: bool = False) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program(index).with_work(work_qubits).resources()

    def extra_repr(self) -> str:
        return f"{self._problem.size}, k={self.k}, which={self.which!r}"

    @torch.no_grad()
    def _program(self, index: int) -> Program:
        if not -self.k <= index < self.k:
            raise ValueError(f"index is {index}, but there are {self.k} eigenvector(s), from 0.")
        circuit = self.ansatz.state_circuit(int(self._simulated()[0][index]))
        return Program({"node": circuit.n_wires}, lambda: iter([("ANSATZ", circuit)]))
