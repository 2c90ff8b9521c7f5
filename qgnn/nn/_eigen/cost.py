"""The cost of fitting a variational eigensolver, and of a quantum classifier's prediction."""

import numpy as np
import scipy.sparse as sp

from qgnn.circuits._program import Program
from qgnn.costs import CostOptions, CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs
from qgnn.nn._eigen.solvers.per_component import ComponentProblem
from qgnn.nn._eigen.solvers.problem import Eigenproblem
from qgnn.operators._matrices import is_hermitian
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import gate


def solver_cost(problem: Eigenproblem, options: CostOptions) -> CostReport:
    precision, steps = options.precision, options.steps
    notes = [
        f"The job is {steps} gradient steps by parameter shift. The shots give each energy a "
        f"standard error of at most {precision:g}, with one measurement setting for each value of "
        "row XOR column in the matrix. The circuits that measure overlaps are not counted.",
        "That standard error must be well below the gap to the next eigenvalue.",
        "The classical count is for as many steps of a sparse iterative eigensolver.",
    ]
    problems = {"energies": problem}
    if isinstance(problem, ComponentProblem):
        names = (f"energies of {problem.name_of(each)}" for each in problem.components)
        problems = dict(zip(names, problem.problems, strict=True))
        notes.append("The components are found classically, and equal ones are counted once.")
    stages, operations = [], 0
    for name, each in problems.items():
        matrix, count = each.matrix.matrix, each.trial.count
        settings, variance = _measurement(matrix)
        shots = steps * count * variance / precision**2
        stages += descent_cost(name, each.trial.state_circuit(0), settings, shots, options)
        operations += 2 * steps * count * (matrix.nnz + count * matrix.shape[0])
    return CostReport(tuple(stages), operations, tuple(notes))


def _measurement(matrix: sp.csr_array) -> tuple[int, float]:
    """Return the number of measurement settings, and a bound on the sum of their variances.

    The bound is the largest squared norm of a row.
    """
    entries, sizes = matrix.tocoo(), abs(matrix).maximum(abs(matrix).T)
    flips = int(np.count_nonzero(np.unique(entries.row ^ entries.col)))
    is_symmetric = is_hermitian(matrix) and matrix.dtype.kind != "c"
    return 1 + flips * (2 - is_symmetric), float((sizes**2).sum(1).max())


def descent_cost(
    name: str, state: Circuit, settings: int, shots: float, options: CostOptions
) -> list[StageCost]:
    """Count the circuits of parameter shift, which shifts each angle both ways.

    Every measurement setting is counted with the longest change of basis that any needs.
    """
    last = state.n_wires - 1
    basis = [*(gate("x", wire, controls=(last,)) for wire in range(last)), gate("h", last)]
    parts = [Part("ANSATZ", state.gates), Part("BASIS", basis)]
    circuits = settings * (2 * state.angles.numel() + 1)
    return stage_costs(name, parts, state.n_wires, options.work_qubits, circuits * max(shots, 1))


def classifier_cost(
    program: Program, size: int, n_weights: int, options: CostOptions
) -> CostReport:
    """``n_weights`` is the size of the linear classifier that the report compares with."""
    shots, work = size * options.shots_per_probability, options.work_qubits
    stages = stage_costs("classifier", parts_of(program), program.n_wires, work, shots)
    notes = (
        "The job is one prediction for all nodes, after training. At an average node, the shots "
        f"give each class probability a standard error of at most {options.precision:g}.",
        "The classical count is for a linear classifier on the same embedding.",
    )
    return CostReport(tuple(stages), 2 * size * n_weights, notes)
