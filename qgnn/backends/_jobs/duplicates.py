"""Cancel or count the spare jobs that a client makes by repeating a submission.

A client that gets no answer may post a job again, though each post may have made one. They all have
the submission's tag.
"""

from collections.abc import Sequence
from functools import partial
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
    provider = connection.provider
    for job in found:
        job_id = connection.optional(partial(provider.job_id, job), None)
        # Without both ids, this may be the very job that is kept.
        if None in (job_id, kept.job_id) or job_id == kept.job_id:
            continue
        record = journal.duplicate_of(kept, job_id)
        record.handle = job
        if (status := connection.cancel_if_queued(job)) in ("failed", "cancelled"):
            record_failure(journal, provider, record, never_started=status == "cancelled")
            continue
        record_charge(journal, provider, record, "failed")
        warn(
            f"The client of {provider.name} has sent job {kept.job_id} more than once. The "
            f"duplicate {job_id} could not be cancelled, so it counts as usage."
        )
    kept.may_have_duplicates = False
