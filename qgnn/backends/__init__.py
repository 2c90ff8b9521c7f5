"""Backends run a module's circuits: a simulator, any Qiskit device, or one that you write."""

from qgnn.backends._backend import Backend
from qgnn.backends._capabilities import Capabilities
from qgnn.backends._jobs.backend import ProviderBackend
from qgnn.backends._jobs.budget import BudgetError
from qgnn.backends._jobs.cost import JobCost
from qgnn.backends._jobs.failures import Diagnosis, JobError
from qgnn.backends._jobs.provider import Provider, Submission
from qgnn.backends._measured_circuits import MeasuredCircuit, Operation
from qgnn.backends._qiskit.backend import QiskitBackend
from qgnn.backends._request import Request
from qgnn.backends._simulator.simulator import Simulator
from qgnn.backends._usage import Usage

__all__ = [
    "Backend",
    "BudgetError",
    "Capabilities",
    "Diagnosis",
    "JobCost",
    "JobError",
    "MeasuredCircuit",
    "Operation",
    "Provider",
    "ProviderBackend",
    "QiskitBackend",
    "Request",
    "Simulator",
    "Submission",
    "Usage",
]
