"""What one run of QLLE found, and the circuits of its steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn.backends import Usage
from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._fourier import subtractor
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.circuits._search import table_search
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._lle.circuit import (
    DensityByTrace,
    PrincipalComponents,
    WeightSolver,
)
from qgnn.nn._lle.comparison import interference, overlap_test, swap_test
from qgnn.nn._lle.cost import lle_cost
from qgnn.nn._lle.density_evolution import exponentiation
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._gates import gate
from qgnn.sim._unroll import masked_wires

_SHOWN_BITS = 8
_SHOWN_COPIES = 2


@dataclass(frozen=True, eq=False)
class QLLEResult:
    """The result of :meth:`QLLE.run`.

    Attributes:
        embedding: ``[N, n_components]``, with columns centred, orthogonal and of length one.
        eigenvalues: Those of M that the clock shows for them.
        neighbors: Each point's neighbours ``[N, k]``, nearest first.
        weights: Their weights from HHL; each row sums to one.
        reconstruction_error: ‖Y - WY‖².
        success_probabilities: For each point, the probability that HHL passes post-selection.
        oracle_calls: The calls in all neighbour searches.
        clock_qubits: The clocks that the ``"weights"`` and the ``"pca"`` took.
        usage: The circuits and shots that it all took.
        summary: A sentence on how it was computed.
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
        """Return the circuit of one step, for the point or (in ``"pca"``) the component ``index``.

        The steps are ``"overlap"``, ``"swap"``, ``"difference"`` and ``"subtractor"`` on the point
        and its nearest neighbour; ``"search"`` for its neighbours; ``"covariance"`` and
        ``"weights"``; ``"density"``; ``"exponentiation"`` for unit time on two copies; and
        ``"pca"``.
        """
        return self._program(circuit, index).with_work(work_qubits).to_qiskit(decompose)

    def resources(
        self, circuit: str = "weights", index: int = 0, work_qubits: bool = False
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit`, without building it."""
        return self._program(circuit, index).with_work(work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of every step of this embedding, for ``estimate``."""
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
            raise ValueError(f"Point {index} or its neighbour has length zero. Pick another index.")
        return pair

    def _subtractor(self, index: int) -> Program:
        """Subtract the first coordinates, with one more bit for the sign."""
        width = (self._bits or _SHOWN_BITS) + 1
        a, b = self._pair(quantised(self._points, width - 1), index)[:, 0].tolist()
        flips = masked_wires(tuple(range(2 * width)), a << width | b)
        loading = Circuit(2 * width, tuple(gate("x", wire) for wire in flips))
        subtracting = subtractor(range(width), range(width, 2 * width), 2 * width)
        stages = [("LOAD", loading), ("SUBTRACT", subtracting)]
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
        loading = prepare(table.ravel(), range(rows + columns), rows + columns)
        return Program({"neighbor": rows, "feature": columns}, lambda: iter([("LOAD", loading)]))


def quantised(points: np.ndarray, bits: int) -> np.ndarray:
    """Round to integers from 0 to 2^bits - 1, on one scale for all columns."""
    shifted = points - points.min(0)
    return np.rint(shifted / (shifted.max() or 1) * (2**bits - 1)).astype(np.int64)


def _two_vectors(circuit: Circuit) -> Program:
    return Program({"flag": 1, "feature": circuit.n_wires - 1}, lambda: iter([("TEST", circuit)]))


def _swap_program(first: np.ndarray, second: np.ndarray) -> Program:
    width = qubits_for(len(first))
    left, right = range(1, 1 + width), range(1 + width, 1 + 2 * width)

    def stages() -> Iterator[Stage]:
        yield (
            "LOAD",
            concatenate([prepare(first, left, right.stop), prepare(second, right, right.stop)]),
        )
        yield "TEST", swap_test(0, left, right, right.stop)

    return Program({"flag": 1, "first": width, "second": width}, stages)
