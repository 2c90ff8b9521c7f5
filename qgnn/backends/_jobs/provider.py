"""The interface of a service that queues jobs, and may charge for them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qgnn._support.checks import check_count, check_optional_count, check_range
from qgnn.backends._jobs.failures import Diagnosis, diagnose


@dataclass(frozen=True, eq=False)
class Submission:
    """One job to send, as :meth:`Provider.submit` receives it.

    Attributes:
        circuits: The circuits to run, each as a :class:`MeasuredCircuit`.
        shots: The number of shots of each circuit.
        seed: A seed for a simulator that takes one for the whole job.
        tag: A text that no other submission has. Store it with the job, so that
            :meth:`Provider.find` can look for it.
        max_seconds: The device time that the job may take without exceeding ``budget_seconds``, or
            None for no limit. Pass it on if the service can stop a job.
    """

    circuits: Sequence[Any] = field(repr=False)
    shots: int
    seed: int
    tag: str
    max_seconds: float | None = None


class Provider(ABC):
    """The base class of a service that runs jobs. Pass one to :class:`ProviderBackend`.

    A subclass needs :meth:`submit`, :meth:`status`, :meth:`result` and :meth:`cancel`. Let the
    errors of the service's client pass through them, and do not try a call again. The backend does
    that, and knows when it would pay twice.

    A job is whatever :meth:`submit` returns. If that is not its id, define :meth:`job_id` and
    :meth:`retrieve` too.

    Attributes:
        settings: A description of any options that change a circuit's counts. It is part of each
            job's key, so that a journal does not return counts that were measured in another way.
        is_paid: Whether jobs cost money. A paid provider has a budget by default, and is waited for
            if it cannot be reached.
        max_wires: The most qubits in a circuit, or None for no limit.
        max_circuits: The most circuits in one job, or None for no limit.
        max_shots: The most shots of one circuit in one job, or None for no limit.
        max_job_shots: The most shots in one job, summed over its circuits.
        seconds_per_job: An estimate of the device time that any job takes before its first shot.
        seconds_per_shot: An estimate of the device time of each shot.
    """

    settings: str = ""
    is_paid: bool = True
    max_wires: int | None = None
    max_circuits: int | None = None
    max_shots: int | None = None
    max_job_shots: int = 10_000_000
    seconds_per_job: float = 2.0
    seconds_per_shot: float = 250e-6
    _may_repeat_ids = False

    @cached_property
    def name(self) -> str:
        """The device's name, which is part of each job's key. By default it is the class's."""
        return type(self).__name__

    @abstractmethod
    def submit(self, submission: Submission) -> Any:
        """Send a job, and return it or its id without waiting for it. No two jobs share an id."""

    @abstractmethod
    def status(self, job: Any) -> str | None:
        """Return ``"queued"``, ``"running"``, ``"done"``, ``"failed"`` or ``"cancelled"``.

        Return None if the service does not say.
        """

    @abstractmethod
    def result(self, job: Any) -> Any:
        """Wait for a job, and return its counts. Raise an error with the reason if it has none.

        Returns:
            One mapping from outcomes to counts for each circuit, in the order of the submission,
            as ``Request.from_counts`` takes them.
        """

    @abstractmethod
    def cancel(self, job: Any) -> None:
        """Ask the service to drop a job that is still queued."""

    def job_id(self, job: Any) -> str | None:
        """Return the id under which the journal records a job."""
        return str(job)

    def retrieve(self, job_id: str) -> Any:
        """Return a job that an earlier run sent, or None if the service no longer has it."""
        return job_id

    def find(self, tag: str) -> Sequence[Any] | None:
        """Return a list of all jobs with ``tag``, or None if the service cannot search.

        This finds a job whose submission got no answer, and any copies that a client has made by
        repeating a submission.
        """
        return None

    def charge(self, job: Any) -> tuple[float, bool]:
        """Return the seconds that have been charged for a job, and whether that figure is final.

        With a final figure of 0, as by default, a finished job counts its estimated time, and a
        failed job counts nothing. The backend asks again later for a figure that is not final.
        """
        return 0.0, True

    def shots_taken(self, shots: int) -> int:
        """Return how many shots the service runs and bills for a circuit that asks for these."""
        return shots

    def diagnose(self, error: Exception) -> Diagnosis:
        """Return what an error of one of the other methods means.

        By default this follows from the error's type, its HTTP status and its words.
        """
        return diagnose(error)

    def together(self) -> AbstractContextManager[Any]:
        """Return a context that encloses the submissions of jobs that may be scheduled as one."""
        return nullcontext()


def check_provider(provider: Any) -> None:
    if not isinstance(provider, Provider):
        is_class = isinstance(provider, type)
        kind = f"the class {provider.__name__}" if is_class else f"a {type(provider).__name__}"
        raise TypeError(f"provider is {kind}; pass an instance of a subclass of Provider.")
    for name in ("max_wires", "max_circuits", "max_shots"):
        check_optional_count(name, getattr(provider, name))
    check_count("max_job_shots", provider.max_job_shots)
    for name in ("seconds_per_job", "seconds_per_shot"):
        check_range(name, getattr(provider, name))
