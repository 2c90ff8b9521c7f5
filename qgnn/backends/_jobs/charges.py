"""Record the time that a provider charges for each job, which it may report only later.

Until a figure is final, the job counts with that figure or its estimate, whichever is larger.
"""

from qgnn.backends._jobs.journal import JobRecord, Journal
from qgnn.backends._jobs.provider import Provider


def record_charge(journal: Journal, provider: Provider, record: JobRecord, state: str) -> None:
    """Put a job that has run, or will run, into ``state``."""
    seconds, is_final = _charge_of(provider, record)
    _record(journal, provider, record, state, seconds, is_final)


def record_failure(
    journal: Journal,
    provider: Provider,
    record: JobRecord,
    never_started: bool = False,
    may_still_run: bool = False,
) -> None:
    """A job without a result counts in full, unless the provider charges no time for it."""
    seconds, is_final = _charge_of(provider, record)
    if seconds or not (is_final or never_started):
        _record(journal, provider, record, "failed", seconds, is_final)
    elif may_still_run:
        journal.update([record], "doubtful")
    else:
        journal.release([record])


def update_charges(journal: Journal, provider: Provider) -> None:
    """Ask once more about each job whose charge is not final, also those of earlier runs."""
    for record in journal.with_pending_charge(provider.name):
        # If the provider will never say, the figure so far stands.
        seconds, is_final = record.bill.seconds, True
        try:
            if record.handle is None:
                record.handle = provider.retrieve(record.job_id or "")
            if record.handle is not None:
                seconds, is_final = provider.charge(record.handle)
        except Exception as error:
            if provider.diagnose(error).is_transient:
                return
        _set_seconds(record, seconds, is_final)
        journal.update_charge(record, is_final)
        if is_final and not seconds and record.state == "failed":
            journal.release([record])


def _charge_of(provider: Provider, record: JobRecord) -> tuple[float, bool]:
    try:
        return provider.charge(record.handle)
    except Exception as error:
        return 0.0, not provider.diagnose(error).is_transient


def _record(
    journal: Journal,
    provider: Provider,
    record: JobRecord,
    state: str,
    seconds: float,
    is_final: bool,
) -> None:
    _set_seconds(record, seconds, is_final)
    journal.update([record], state, pending_with=None if is_final else provider.name)


def _set_seconds(record: JobRecord, seconds: float, is_final: bool) -> None:
    if not (is_final and seconds):
        seconds = max(seconds, record.bill.seconds)
    record.bill = record.bill._replace(seconds=seconds)
