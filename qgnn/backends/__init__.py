"""What runs a module's circuits: a simulator, or any Qiskit device."""

from qgnn.backends._backend import Backend, Usage
from qgnn.backends._qiskit.backend import QiskitBackend
from qgnn.backends._qiskit.cost import BudgetError, JobCost
from qgnn.backends._qiskit.jobs import JobError
from qgnn.backends._simulator import Simulator

__all__ = ["Backend", "BudgetError", "JobCost", "JobError", "QiskitBackend", "Simulator", "Usage"]
