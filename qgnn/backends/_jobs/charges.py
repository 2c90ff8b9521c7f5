"""Record the time that a provider charges for each job, which it may report only later.

Until a figure is final, the job counts with that figure or its estimate, whichever is larger.
"""

from numbers import Real
from typing import Any

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.backends._jobs.failures import wrong_answer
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
        answer = record.bill.seconds, True
        try:
            if record.handle is None:
                record.handle = provider.retrieve(record.job_id or "")
            if record.handle is not None:
                answer = provider.charge(record.handle)
        except Exception as error:
            if not _gives_up(provider, error):
                return
        seconds, is_final = _checked(provider, answer)
        _set_seconds(record, seconds, is_final)
        journal.update_charge(record, is_final)
        if is_final and not seconds and record.state == "failed":
            journal.release([record])


def _charge_of(provider: Provider, record: JobRecord) -> tuple[float, bool]:
    try:
        answer = provider.charge(record.handle)
    except Exception as error:
        return 0.0, _gives_up(provider, error)
    return _checked(provider, answer)


def _gives_up(provider: Provider, error: Exception) -> bool:
    is_permanent = not provider.diagnose(error).is_transient
    if is_permanent and provider.is_paid:
        warn(
            Message(
                "{} does not say what it has charged for a job ({}), so seconds and "
                "`budget_seconds` may count too little. Compare them with your account.",
                provider.name,
                type(error).__name__,
            )
        )
    return is_permanent


def _checked(provider: Provider, answer: Any) -> tuple[float, bool]:
    match answer:
        case (Real() as seconds, is_final) if float(seconds) >= 0:
            return float(seconds), bool(is_final)
    remedy = "Return the seconds and whether they are final, as in (2.5, True)"
    raise wrong_answer(provider, "charge", repr(answer), remedy)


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
