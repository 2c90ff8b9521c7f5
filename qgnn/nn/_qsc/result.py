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
    """The result of :meth:`QSC.run`.

    Attributes:
        labels: Each node's cluster; clusters are numbered by their first node.
        logits: ``[N, k]``, higher the nearer a node is to a cluster's centre.
        n_clusters: k, given or counted.
        threshold: The eigenvalue of the Laplacian below which the oracle marks.
        success_probability: The probability of a marked reading after amplification.
        objective: Tr(ρXXᵀ), at most 1.
        history: The objective after each sweep of the best restart.
        counts: Each threshold that was tried, with the estimate that counting gave. A sparse
            simulation leaves out those beyond its low end.
        qubits: The width of the circuit that prepares ρ.
        counting_qubits: What counting adds to that.
        oracle_calls: The calls in preparing ρ once.
        counting_oracle_calls: The calls in all counting.
        evolution_error: The spectral norm of the product formula's error, or 0.
        usage: The circuits and shots that it all took.
        summary: A sentence on how it was computed.
        leakage_bound: At most how much the eigenvectors that a sparse simulation left out would add
            to the count below the threshold; otherwise 0.
        background: The weight in ρ of each of those eigenvectors.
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
    _counting_runs: dict[int, int] = field(repr=False)
    _bound: int = field(repr=False)
    _schedule: Schedule = field(repr=False)

    @property
    def rho(self) -> Tensor:
        """The node register's density matrix ``[N, N]``, or from counts its real part."""
        size = len(self._factor)
        require_memory(self._factor.itemsize * size**2, f"ρ of {size:,} nodes", "Use rho_factor")
        rho = torch.from_numpy(self._factor @ self._factor.conj().T)
        rho.diagonal().add_(self.background)
        return rho

    @property
    def rho_factor(self) -> Tensor:
        """F such that ρ = F·F† + ``background``·I."""
        return torch.from_numpy(self._factor)

    def to_qiskit(
        self, circuit: str = "amplification", decompose: bool = False, work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return the ``"amplification"`` circuit, or the ``"counting"`` one at the same threshold.

        The registers are ``"phase"``, ``"node"`` and ``"copy"``; counting adds ``"counter"``,
        the walk ``"ancilla"``, and ``work_qubits`` adds ``"work"``.
        """
        return self._program(circuit, work_qubits).to_qiskit(decompose)

    def resources(self, circuit: str = "amplification", work_qubits: bool = False) -> Resources:
        """Count the circuit of :meth:`to_qiskit`, without building it."""
        return self._program(circuit, work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of this very clustering, for ``estimate``."""
        return clustering_cost(
            self._circuit,
            self.n_clusters,
            self._bound,
            self._schedule,
            self._counting_runs,
            self.success_probability,
            options,
            "Counting is as this run did it, but every count takes the last threshold's "
            "comparison.",
        )

    def _program(self, circuit: str, work: bool = False) -> Program:
        check_choice("circuit", circuit, ("amplification", "counting"))
        if circuit == "counting":
            return self._circuit.counting(self._bound, self.counting_qubits, work)
        return self._circuit.amplifying(self._bound, self._schedule, work)
