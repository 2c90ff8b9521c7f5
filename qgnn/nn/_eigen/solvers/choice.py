"""Pick the solver that suits a backend."""

import torch

from qgnn.backends import Backend
from qgnn.nn._eigen.solvers.exact import ExactDirectedSolver, ExactSolver
from qgnn.nn._eigen.solvers.measured import MeasuredSolver
from qgnn.nn._eigen.solvers.measured_schur import MeasuredDirectedSolver
from qgnn.nn._eigen.solvers.problem import Eigenproblem, Solver


def solver_for(
    problem: Eigenproblem, backend: Backend, generator: torch.Generator | None
) -> Solver:
    """Line searches and tight tolerances need exact values, and counts need averaging."""
    kind: type[Solver]
    if backend._is_exact:
        kind = ExactSolver if problem.hermitian else ExactDirectedSolver
    else:
        kind = MeasuredSolver if problem.hermitian else MeasuredDirectedSolver
    return kind(problem, backend, generator)
