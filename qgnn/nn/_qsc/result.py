"""What one clustering found, and what it cost."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn._support.memory import require_memory
from qgnn.backends import Usage
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.circuits._search import Schedule
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.cost import clustering_cost


@dataclass(frozen=True, eq=False)
class QSCResult:
    """The clusters that :meth:`QSC.run` found, with the intermediate results and their cost.

    Attributes:
        labels: Each node's cluster ``[N]``. Clusters are numbered in the order of their first node.
        logits: A score ``[N, k]`` that is higher the nearer a node is to a cluster's centre.
        n_clusters: The number of clusters k, as given or as found by counting.
        threshold: The oracle marks the eigenvalues of the Laplacian below this value.
        success_probability: The probability of measuring a marked eigenvalue after amplification.
        objective: The value ``Tr(ρXXᵀ)`` that hill climbing reached, which is at most 1.
        history: The objective at the start of the best hill climb, and after each of its sweeps
            over the nodes.
        counts: For each threshold that was tried, the estimated number of eigenvalues below it. A
            sparse simulation leaves out thresholds beyond the eigenvectors that it computed.
        qubits: The number of qubits in the circuit that prepares ρ.
        counting_qubits: The number of qubits that quantum counting adds to those.
        oracle_calls: The number of oracle calls that prepare ρ once.
        counting_oracle_calls: The total number of oracle calls in quantum counting.
        evolution_error: The spectral norm of the product formula's error, or 0 without
            ``trotter_steps``.
        usage: The circuits and shots that the clustering took.
        summary: A short text that says how the result was computed.
        leakage_bound: A sparse simulation leaves out the higher eigenvectors. This is the most that
            they would add to the count below the threshold. It is 0 for other simulations.
        background: The weight in ρ of each eigenvector that a sparse simulation left out.
    """

    takes_data: ClassVar[bool] = False
    labels: Tensor = field(repr=False)
    logits: Tensor = field(repr=False)
    n_clusters: int
    threshold: float
    success_probability: float
    objective: float
    history: list[float] = field(repr=False)
    counts: dict[float, float] = field(repr=False)
    qubits: int
    counting_qubits: int
    oracle_calls: int
    counting_oracle_calls: int
    evolution_error: float
    usage: Usage
    summary: str = field(repr=False)
    leakage_bound: float
    background: float
    _factor: np.ndarray = field(repr=False)
    _circuit: ClusteringCircuit = field(repr=False)
    _counting_shots: dict[int, int] = field(repr=False)
    _bound: int = field(repr=False)
    _schedule: Schedule = field(repr=False)

    @property
    def rho(self) -> Tensor:
        """The density matrix ρ ``[N, N]`` of the node register after amplification.

        If ρ was estimated from shots, this is its real part. For a large graph, use
        :attr:`rho_factor`.
        """
        size = len(self._factor)
        require_memory(self._factor.itemsize * size**2, f"ρ of {size:,} nodes", "Use rho_factor")
        rho = torch.from_numpy(self._factor @ self._factor.conj().T)
        rho.diagonal().add_(self.background)
        return rho

    @property
    def rho_factor(self) -> Tensor:
        """The matrix F, with N rows, such that ``ρ = F·F† + background·I``."""
        return torch.from_numpy(self._factor)

    def to_qiskit(
        self, circuit: str = "amplification", decompose: bool = False, work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return one of the two circuits of this clustering, at its final threshold.

        The registers are ``"phase"``, ``"node"``, and ``"copy"``, which is entangled with the node
        register. Counting adds ``"counter"``, the walk adds ``"ancilla"``, and ``work_qubits`` adds
        ``"work"``.

        Args:
            circuit: ``"amplification"``, which prepares ρ, or ``"counting"``.
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program(circuit, work_qubits).to_qiskit(decompose)

    def resources(self, circuit: str = "amplification", work_qubits: bool = False) -> Resources:
        """Return the qubits, gates and depth of :meth:`to_qiskit`, without building the circuit."""
        return self._program(circuit, work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of this clustering as it was run. ``qgnn.costs.estimate`` calls this."""
        return clustering_cost(
            self._circuit,
            self.n_clusters,
            self._bound,
            self._schedule,
            self._counting_shots,
            self.success_probability,
            options,
            "Quantum counting has the shots that this clustering took. All of them are counted "
            "with the oracle of the final threshold.",
        )

    def _program(self, circuit: str, work: bool = False) -> Program:
        check_choice("circuit", circuit, ("amplification", "counting"))
        if circuit == "counting":
            return self._circuit.counting(self._bound, self.counting_qubits, work)
        return self._circuit.amplifying(self._bound, self._schedule, work)
