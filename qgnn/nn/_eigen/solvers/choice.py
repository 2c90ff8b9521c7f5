"""Pick the solver that suits a backend."""

import torch

from qgnn.backends import Backend
from qgnn.backends._plan import shortcut_conditions
from qgnn.nn._eigen.solvers.exact import ExactDirectedSolver, ExactSolver
from qgnn.nn._eigen.solvers.measured import MeasuredSolver
from qgnn.nn._eigen.solvers.measured_schur import MeasuredDirectedSolver
from qgnn.nn._eigen.solvers.per_component import ComponentProblem, ComponentSolver
from qgnn.nn._eigen.solvers.problem import Eigenproblem, Solver


def solver_for(
    problem: Eigenproblem, backend: Backend, generator: torch.Generator | None
) -> Solver:
    """Return the exact solver if the backend allows it, and else the one that sends requests."""
    if isinstance(problem, ComponentProblem):
        solvers = [solver_for(each, backend, generator) for each in problem.problems]
        return ComponentSolver(problem, backend, generator, solvers)
    kind: type[Solver]
    if shortcut_conditions(backend).capabilities.allows_amplitudes:
        kind = ExactSolver if problem.hermitian else ExactDirectedSolver
    else:
        kind = MeasuredSolver if problem.hermitian else MeasuredDirectedSolver
    return kind(problem, backend, generator)
