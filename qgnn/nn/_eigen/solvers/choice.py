"""Pick the solver that suits a backend."""

import torch

from qgnn.backends import Backend
from qgnn.backends._shortcuts import Needs
from qgnn.nn._eigen.solvers.exact import ExactDirectedSolver, ExactSolver
from qgnn.nn._eigen.solvers.measured import MeasuredSolver
from qgnn.nn._eigen.solvers.measured_schur import MeasuredDirectedSolver
from qgnn.nn._eigen.solvers.problem import Eigenproblem, Solver


def solver_for(
    problem: Eigenproblem, backend: Backend, generator: torch.Generator | None
) -> Solver:
    """Return the exact solver if the backend allows it, and else the one that sends requests."""
    kinds: tuple[type[Solver], type[Solver]] = ExactSolver, MeasuredSolver
    if not problem.hermitian:
        kinds = ExactDirectedSolver, MeasuredDirectedSolver
    kind = backend._choose_route(*kinds, Needs.EXACT | Needs.BYPASS)
    return kind(problem, backend, generator)
