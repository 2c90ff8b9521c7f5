"""The cost of fitting a variational eigensolver, and of reading a quantum classifier."""

import numpy as np
import scipy.sparse as sp

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._tree import Tree
from qgnn.costs._report import CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs
from qgnn.nn import VQLLE, QuantumClassifier
from qgnn.nn._eigen.eigensolver import Eigensolver
from qgnn.operators._matrices import is_hermitian
from qgnn.sim._circuit import Circuit
from qgnn.sim._gates import gate


def solver_cost(solver: Eigensolver, precision: float, steps: int, work: bool) -> CostReport:
    matrix, count = solver._problem.matrix.matrix, solver.ansatz.count
    notes = [
        f"The job is {steps} gradient steps by parameter shift, with each energy to a standard "
        f"error of at most {precision:g}, measured by row XOR column. Overlaps are left out.",
        "That error must be well below the gap to the next eigenvalue.",
        "The classical count is as many steps of a sparse iteration on the same vectors.",
    ]
    stages = []
    if isinstance(solver, VQLLE):
        size, k = solver.neighbors.shape
        weights = Tree(k).circuit(solver.weight_angles[0])
        # A local system's trace is about 1, and so no row is longer.
        settings = 2 ** qubits_for(k)
        stages += _descent("weights", weights, settings, size * steps / precision**2, work)
        notes.append("Neighbours, local systems and M are classical, and are not counted.")
    settings, row_square = _measurement(matrix)
    runs = steps * count * row_square / precision**2
    stages += _descent("energies", solver.ansatz.state_circuit(0), settings, runs, work)
    operations = 2 * steps * count * (matrix.nnz + count * matrix.shape[0])
    return CostReport(tuple(stages), operations, tuple(notes))


def _measurement(matrix: sp.csr_array) -> tuple[int, float]:
    """Return the settings, and a bound on the sum of their variances: the longest row, squared."""
    entries, sizes = matrix.tocoo(), abs(matrix).maximum(abs(matrix).T)
    flips = int(np.count_nonzero(np.unique(entries.row ^ entries.col)))
    is_symmetric = is_hermitian(matrix) and matrix.dtype.kind != "c"
    return 1 + flips * (2 - is_symmetric), float((sizes**2).sum(1).max())


def _descent(name: str, state: Circuit, settings: int, shots: float, work: bool) -> list[StageCost]:
    """Each angle is shifted both ways, and the change of basis is counted at its longest."""
    last = state.n_wires - 1
    basis = [*(gate("x", wire, controls=(last,)) for wire in range(last)), gate("h", last)]
    parts = [Part("ANSATZ", state.gates), Part("BASIS", basis)]
    circuits = settings * (2 * state.angles.numel() + 1)
    return stage_costs(name, parts, state.n_wires, work, circuits * max(shots, 1))


def classifier_cost(model: QuantumClassifier, precision: float, work: bool) -> CostReport:
    program, size = model._program(), model.embedding._problem.size
    runs = size / (2 * precision) ** 2
    stages = stage_costs("classifier", parts_of(program), program.n_wires, work, runs)
    notes = (
        "The job is one prediction for all nodes, after training. The runs give each class's "
        f"chance at an average node a standard error of at most {precision:g}.",
        "The classical count is a linear classifier on the same embedding.",
    )
    operations = 2 * size * model.embedding.ansatz.count * model.num_classes
    return CostReport(tuple(stages), operations, notes)
