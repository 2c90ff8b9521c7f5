"""Pick the solver that suits a backend."""

import torch

from qgnn._solvers.exact import ExactDirectedSolver, ExactSolver
from qgnn._solvers.measured import MeasuredSolver
from qgnn._solvers.measured_schur import MeasuredDirectedSolver
from qgnn._solvers.problem import Eigenproblem, Solver
from qgnn.backends import Backend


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
