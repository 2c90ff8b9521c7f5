"""What one run of QLLE found, and the circuits of its steps."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn.backends import Usage
from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._fourier import subtractor
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.circuits._search import table_search
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._lle.circuit import DensityByTrace, PrincipalComponents, WeightSolver
from qgnn.nn._lle.comparison import interference, overlap_test, swap_test
from qgnn.nn._lle.cost import lle_cost
from qgnn.nn._lle.density_evolution import exponentiation
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.gates import gate
from qgnn.sim._description.unroll import masked_wires

_SHOWN_BITS = 8
_SHOWN_COPIES = 2


@dataclass(frozen=True, eq=False)
class QLLEResult:
    """The embedding that :meth:`QLLE.run` found, with the results and circuits of its steps.

    Attributes:
        embedding: The coordinates Y, ``[N, n_components]``. The columns are centred, orthogonal and
            of length 1.
        eigenvalues: The eigenvalue of ``M = (I - W)ᵀ(I - W)`` for each column, as phase estimation
            measured it.
        neighbors: The indices ``[N, n_neighbors]`` of each point's neighbours, nearest first.
        weights: The weights ``[N, n_neighbors]`` of those neighbours, from HHL. Each row sums to 1.
        reconstruction_error: ``‖Y - WY‖²``, where W is the matrix of the weights.
        success_probabilities: For each point, the probability that HHL's post-selection succeeds.
        oracle_calls: The total number of oracle calls in the Grover searches for neighbours.
        clock_qubits: The sizes of the two clock registers, under the keys ``"weights"`` and
            ``"pca"``.
        usage: The circuits and shots that all steps took.
        summary: A short text that says how the result was computed.
    """

    takes_data: ClassVar[bool] = False
    embedding: Tensor = field(repr=False)
    eigenvalues: Tensor
    neighbors: Tensor = field(repr=False)
    weights: Tensor = field(repr=False)
    reconstruction_error: float
    success_probabilities: Tensor = field(repr=False)
    oracle_calls: int
    clock_qubits: dict[str, int]
    usage: Usage
    summary: str = field(repr=False)
    _points: np.ndarray = field(repr=False)
    _test: str = field(repr=False)
    _bits: int | None = field(repr=False)
    _systems: np.ndarray = field(repr=False)
    _solver: WeightSolver = field(repr=False)
    _analysis: PrincipalComponents = field(repr=False)
    _probes: list[np.ndarray] = field(repr=False)

    def to_qiskit(
        self,
        circuit: str = "weights",
        index: int = 0,
        decompose: bool = False,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return the circuit of one step of the algorithm.

        Args:
            circuit: The name of the step.

                - ``"overlap"`` or ``"swap"``: that test, on a point and its nearest neighbour.
                - ``"difference"``: subtracts those two points by interference.
                - ``"subtractor"``: subtracts their first coordinates as integers.
                - ``"search"``: the Grover search for the point's neighbours.
                - ``"covariance"``: prepares the point's local covariance matrix as a state.
                - ``"weights"``: HHL, which solves for the point's weights.
                - ``"density"``: prepares the density matrix ``ρ_M``.
                - ``"exponentiation"``: applies ``exp(-i·ρ_M)``, from two copies of ``ρ_M``.
                - ``"pca"``: the phase estimation that gives one column of the embedding.
            index: The index of the point, or for ``"pca"`` of the column.
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program(circuit, index).with_work(work_qubits).to_qiskit(decompose)

    def resources(
        self, circuit: str = "weights", index: int = 0, work_qubits: bool = False
    ) -> Resources:
        """Return the qubits, gates and depth of :meth:`to_qiskit`, without building the circuit."""
        return self._program(circuit, index).with_work(work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of every step of this embedding. ``qgnn.costs.estimate`` calls this."""
        return lle_cost(self, options)

    def _program(self, circuit: str, index: int) -> Program:
        builders = {
            "overlap": lambda: _two_vectors(overlap_test(*self._nonzero_pair(index))),
            "swap": lambda: _swap_program(*self._nonzero_pair(index)),
            "difference": lambda: _two_vectors(interference(*self._pair(self._points, index))),
            "subtractor": lambda: self._subtractor(index),
            "search": lambda: self._search(index),
            "covariance": lambda: self._covariance(index),
            "weights": lambda: self._solver.program(self._systems[index]),
            "density": self._analysis.source.program,
            "exponentiation": lambda: exponentiation(
                DensityByTrace(self._analysis.source.misfit).program(), 1.0, _SHOWN_COPIES
            ),
            "pca": lambda: self._analysis.program(self._probes[index]),
        }
        check_choice("circuit", circuit, builders)
        if not 0 <= index < (count := len(self._probes if circuit == "pca" else self._points)):
            raise ValueError(f"index is {index}; pass one from 0 to {count - 1}.")
        return builders[circuit]()

    def _pair(self, points: np.ndarray, index: int) -> np.ndarray:
        return points[[index, int(self.neighbors[index, 0])]]

    def _nonzero_pair(self, index: int) -> np.ndarray:
        if not (pair := self._pair(self._points, index)).any(1).all():
            raise ValueError(
                f"Point {index} or its nearest neighbour is the zero vector, which has no "
                "amplitude encoding. Pick another index."
            )
        return pair

    def _subtractor(self, index: int) -> Program:
        """Subtract the first coordinates, with one more bit for the sign."""
        width = (self._bits or _SHOWN_BITS) + 1
        a, b = self._pair(quantised(self._points, width - 1), index)[:, 0].tolist()
        flips = masked_wires(tuple(range(2 * width)), a << width | b)
        encoding = Circuit(2 * width, tuple(gate("x", wire) for wire in flips))
        subtracting = subtractor(range(width), range(width, 2 * width), 2 * width)
        stages = [("LOAD", encoding), ("SUBTRACT", subtracting)]
        return Program({"difference": width, "subtrahend": width}, lambda: iter(stages))

    def _search(self, index: int) -> Program:
        """The oracle is the truth table of "among the nearest", over the other points."""
        size, near = len(self._points) - 1, self.neighbors[index].numpy()
        iterations = int(math.pi / 4 / math.asin((len(near) / size) ** 0.5))
        return table_search(size, near - (near > index), iterations)

    def _covariance(self, index: int) -> Program:
        differences = self._points[index] - self._points[self.neighbors[index].numpy()]
        rows, columns = map(qubits_for, differences.shape)
        table = np.pad(differences, ((0, 0), (0, 2**columns - differences.shape[1])))
        encoding = prepare(table.ravel(), range(rows + columns), rows + columns)
        return Program({"neighbor": rows, "feature": columns}, lambda: iter([("LOAD", encoding)]))


def quantised(points: np.ndarray, bits: int) -> np.ndarray:
    """Round to integers from 0 to 2^bits - 1, on one scale for all columns."""
    shifted = points - points.min(0)
    return np.rint(shifted / (shifted.max() or 1) * (2**bits - 1)).astype(np.int64)


def _two_vectors(circuit: Circuit) -> Program:
    return Program({"flag": 1, "feature": circuit.n_wires - 1}, lambda: iter([("TEST", circuit)]))


def _swap_program(first: np.ndarray, second: np.ndarray) -> Program:
    width = qubits_for(len(first))
    left, right = range(1, 1 + width), range(1 + width, 1 + 2 * width)

    encoding = concatenate([prepare(first, left, right.stop), prepare(second, right, right.stop)])
    stages = [("LOAD", encoding), ("TEST", swap_test(0, left, right, right.stop))]
    return Program({"flag": 1, "first": width, "second": width}, lambda: iter(stages))
