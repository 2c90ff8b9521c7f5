"""Cancel or count the spare jobs that come of repeating a submission.

A client that gets no answer may post a job again, though each post may have made one. They all have
the submission's tag. We send a job again too if a search does not show it, though that may lag.
"""

from collections.abc import Collection, Sequence
from typing import Any

from qgnn._support.warnings import warn
from qgnn.backends._jobs.charges import record_charge, record_failure
from qgnn.backends._jobs.connection import Connection
from qgnn.backends._jobs.journal import JobRecord, Journal

_BY_PROGRESS = "done", "running", "queued", None, "failed", "cancelled"


def furthest_along(connection: Connection, jobs: Sequence[Any]) -> Any:
    """Return the job to keep. One that has begun is billed anyway."""
    if len(jobs) == 1:
        return jobs[0]
    return min(jobs, key=lambda job: _BY_PROGRESS.index(connection.status(job)))


def cancel_duplicates(
    connection: Connection, journal: Journal, kept: JobRecord, found: Sequence[Any]
) -> None:
    """Cancel all jobs ``found`` but the one that is ``kept``, and bill those that will run."""
    for job in found:
        job_id = connection.job_id(job)
        # Without both ids, this may be the very job that is kept.
        if None not in (job_id, kept.job_id) and job_id != kept.job_id:
            _cancel_or_count(connection, journal, journal.duplicate_of(kept, job_id), job)
    kept.may_have_duplicates = False


def cancel_latecomers(
    connection: Connection, journal: Journal, keys: Collection[str], is_last: bool = False
) -> None:
    """Search again for the submissions of these jobs that failed, and were not found then."""
    for record in journal.unseen(keys):
        found = connection.find(record)
        for job in found or ():
            duplicate = journal.duplicate_of(record, connection.job_id(job))
            _cancel_or_count(connection, journal, duplicate, job)
        if found or is_last:
            journal.release([record])


def _cancel_or_count(connection: Connection, journal: Journal, record: JobRecord, job: Any) -> None:
    provider, record.handle = connection.provider, job
    if (status := connection.cancel_if_queued(job)) in ("failed", "cancelled"):
        record_failure(journal, provider, record, never_started=status == "cancelled")
        return
    record_charge(journal, provider, record, "failed")
    warn(
        f"A job has been sent to {provider.name} more than once. The duplicate {record.job_id} "
        "could not be cancelled, so it counts as usage."
    )
