"""What modules and tasks ask about money. Only a backend that pays for jobs has an answer."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any, TypeVar

from qgnn.backends._backend import Backend
from qgnn.backends._qiskit.backend import QiskitBackend
from qgnn.backends._usage import Bill, Usage

Result = TypeVar("Result")


def require_budget_for(
    backend: Backend, work: Callable[[], Any], what: str, processes: int = 1
) -> bool:
    """Refuse ``work`` at once if a budget would cut it short. Return whether there is one."""
    return isinstance(backend, QiskitBackend) and backend._require_budget_for(work, what, processes)


def without_spending(backend: Backend, work: Callable[[], Result]) -> Result:
    """Return the result of ``work``. A backend whose shots may cost money simulates it."""
    return backend._without_spending(work) if isinstance(backend, QiskitBackend) else work()


def device_seconds(backend: Backend) -> float:
    return backend.seconds if isinstance(backend, QiskitBackend) else 0


def resume_from(backend: Backend, spent: Bill) -> None:
    """Resume from a checkpoint, which recorded that this much had been ``spent``."""
    if isinstance(backend, QiskitBackend):
        backend._resume_from(spent)
    else:
        backend.usage = max(backend.usage, Usage(*map(round, spent[:2])), key=astuple)
