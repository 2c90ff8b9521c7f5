"""What modules, tasks and commands ask about money. Only a ``ProviderBackend`` has an answer."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any, TypeVar

from qgnn.backends._backend import Backend
from qgnn.backends._jobs.backend import ProviderBackend, account_of, budget_of, check_budgets
from qgnn.backends._jobs.stand_ins import with_stand_ins
from qgnn.backends._rehearsal import active, rehearse
from qgnn.backends._usage import Bill, Usage

Result = TypeVar("Result")


def require_budget_for(
    backend: Backend, work: Callable[[], Any], what: str, processes: int = 1
) -> bool:
    """Refuse ``work`` at once if a budget would cut it short. Return whether there is one."""
    if not isinstance(backend, ProviderBackend) or active():
        return False
    budget = budget_of(backend)
    if budget.shots is None and budget.seconds is None:
        return False
    check_budgets(rehearse(work, backend), what, processes)
    return True


def without_spending(backend: Backend, work: Callable[[], Result]) -> Result:
    """Return the result of ``work``. A backend whose shots may cost money simulates it."""
    return with_stand_ins(work, backend) if isinstance(backend, ProviderBackend) else work()


def device_seconds(backend: Backend) -> float:
    return backend.seconds if isinstance(backend, ProviderBackend) else 0


def resume_from(backend: Backend, spent: Bill) -> None:
    """Resume from a checkpoint, which recorded that this much had been ``spent``."""
    if isinstance(backend, ProviderBackend):
        account_of(backend).resume_from(spent)
    else:
        backend.usage = max(backend.usage, Usage(*map(round, spent[:2])), key=astuple)
