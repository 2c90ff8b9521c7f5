"""See jobs through from submission to counts, and never buy one that has been paid for.

A job's record is written to the journal before the job is submitted, and its id before any waiting.
So whatever fails, and wherever, the next attempt knows what there is to pick up.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from qgnn._support.warnings import warn
from qgnn.backends._jobs.budget import Budget
from qgnn.backends._jobs.charges import record_charge, record_failure
from qgnn.backends._jobs.connection import REPEAT_THE_CALL, Connection
from qgnn.backends._jobs.duplicates import cancel_duplicates, cancel_latecomers, furthest_along
from qgnn.backends._jobs.failures import JobError, reason_of, wrong_answer
from qgnn.backends._jobs.jobs import Job, Translator
from qgnn.backends._jobs.journal import JobRecord, Journal
from qgnn.backends._jobs.provider import Submission

_UNFINISHED = "planned", "sending", "queued"
_OWN_ID = (
    "Return each job, or an id that no other job has. This one may have been sent, so look for it "
    "in your account"
)
_log = logging.getLogger("qgnn.backends")


class QueuePolicy(NamedTuple):
    """The arguments of ``ProviderBackend`` that have these names."""

    retries: int
    reconnect_seconds: float
    max_queued: int | None


@dataclass(eq=False)
class Purchase:
    """``is_inherited`` says that an earlier call or run made the record."""

    job: Job
    record: JobRecord
    is_inherited: bool
    failures: int = 0


@dataclass
class JobTracker:
    """``reserve_again(job, seed)`` makes a new record for a job, within the budget."""

    purchases: Sequence[Purchase]
    connection: Connection
    translator: Translator
    journal: Journal
    budget: Budget
    policy: QueuePolicy
    reserve_again: Callable[[Job, int], JobRecord]

    def __post_init__(self) -> None:
        self._provider = self.connection.provider
        self._name = self._provider.name
        self._keys = {purchase.job.key for purchase in self.purchases}

    def complete(self) -> None:
        """Give every record its counts. All jobs are submitted before any is waited for."""
        try:
            for purchase in self.purchases:
                # An earlier attempt has ended while it was submitting this job.
                if purchase.record.state == "sending" and not self._has_arrived(purchase.record):
                    self._renew(purchase)
                self._cancel_duplicates(purchase.record)
            unsent = deque(each for each in self.purchases if each.record.state == "planned")
            queued = deque(each for each in self.purchases if each.record.state == "queued")
            while unsent or queued:
                self._submit_some(unsent, queued)
                if not self._collect(purchase := queued.popleft()):
                    unsent.append(purchase)
            cancel_latecomers(self.connection, self.journal, self._keys, is_last=True)
        except BaseException as error:
            # With a journal, jobs keep their place in the queue, unless the user interrupts.
            is_interrupt = not isinstance(error, Exception)
            is_kept = self.journal.is_persistent or self.connection.is_unreachable
            self._wind_up(cancels=is_interrupt or not is_kept)
            raise

    def _submit_some(self, unsent: deque[Purchase], queued: deque[Purchase]) -> None:
        most = self.policy.max_queued
        count = min(len(unsent), most - len(queued)) if most else len(unsent)
        if count > 0:
            with self._provider.together():
                for _ in range(count):
                    self._submit(unsent[0])
                    queued.append(unsent.popleft())
            cancel_latecomers(self.connection, self.journal, self._keys)

    def _submit(self, purchase: Purchase) -> None:
        job, pauses = purchase.job, self.connection.pauses()
        while (record := purchase.record).state == "planned":
            circuits = self.translator.circuits(job, record.seed)
            limit = self._time_limit(record)
            submission = Submission(circuits, job.shots, record.seed, record.tag, limit)
            self.journal.update([record], "sending")
            try:
                record.handle = self._provider.submit(submission)
            except Exception as error:
                self._after_failed_submission(purchase, error, pauses)
            else:
                self._record_arrival(record, "submit")
        self._cancel_duplicates(record)

    def _time_limit(self, record: JobRecord) -> float | None:
        """Divide the budget's spare time among the unfinished jobs, by their estimates."""
        if self.budget.seconds is None:
            return None
        spare = self.budget.seconds_left(*self.journal.totals())
        records = [each.record for each in self.purchases if each.record.state in _UNFINISHED]
        total = sum(each.bill.seconds for each in records)
        fraction = record.bill.seconds / total if total else 1 / len(records)
        return record.bill.seconds + max(spare, 0) * fraction

    def _after_failed_submission(
        self, purchase: Purchase, error: Exception, pauses: Iterator[float | None]
    ) -> None:
        record, diagnosis = purchase.record, self._provider.diagnose(error)
        if self._has_arrived(record, was_refused=diagnosis.is_refusal):
            return
        if record.state == "unseen" and diagnosis.is_network:
            # Nothing seems to have been bought, so this does not count as a retry.
            self.connection.wait(record, error, next(pauses))
            self._renew(purchase)
        else:
            what = "was not accepted" if record.state == "unseen" else "got no answer"
            self._buy_again(purchase, error, diagnosis.is_transient, what)

    def _has_arrived(self, record: JobRecord, was_refused: bool = False) -> bool:
        """Look for a job whose id never came back, and write down what that shows.

        A refusal is that of the client's last attempt, so an earlier one may still have arrived.
        """
        found = self.connection.find(record, is_required=not was_refused)
        if found:
            self._adopt(record, found)
        elif found is None and self._provider.is_paid and not was_refused:
            self.journal.update([record], "doubtful")
            warn(
                f"A job of {record.bill.shots:,.0f} shots may have reached {self._name}, but no "
                "confirmation came back, and the provider offers no way to search for it. The job "
                "counts against the budget, but not as usage. Look for it in your account, and "
                "cancel it."
            )
        else:
            self.journal.update([record], "unseen")
        return bool(found)

    def _adopt(self, record: JobRecord, found: Sequence[Any]) -> None:
        record.handle = furthest_along(self.connection, found)
        self._record_arrival(record, "find")
        cancel_duplicates(self.connection, self.journal, record, found)

    def _record_arrival(self, record: JobRecord, method: str) -> None:
        """Write down the job that ``method`` has returned. After a wrong one, it stays in doubt."""
        if record.handle is None:
            raise wrong_answer(self._provider, method, "None", _OWN_ID)
        job_id = self.connection.job_id(record.handle)
        if not self._provider._may_repeat_ids and self.journal.has_other_job(record, job_id):
            record.handle = None
            raise wrong_answer(self._provider, method, f"another job's id, {job_id}", _OWN_ID)
        record.job_id = job_id
        self.journal.update([record], "queued")
        _log.debug("Job %s is with %s", record.job_id, self._name)

    def _cancel_duplicates(self, record: JobRecord) -> None:
        is_open = record.state == "queued" and record.may_have_duplicates and self._provider.is_paid
        if is_open and (found := self.connection.find(record)) is not None:
            cancel_duplicates(self.connection, self.journal, record, found)

    def _collect(self, purchase: Purchase) -> bool:
        """Wait for the counts. False says that the job has a new record, and must be sent again."""
        record = purchase.record
        self._cancel_duplicates(record)
        for pause in self.connection.pauses():
            try:
                if record.handle is None:
                    record.handle = self._provider.retrieve(record.job_id or "")
                result = None if record.handle is None else self._provider.result(record.handle)
                break
            except Exception as error:
                diagnosis = self._provider.diagnose(error)
                status = None if record.handle is None else self.connection.status(record.handle)
                if status in ("failed", "cancelled") or diagnosis.has_failed:
                    self._after_failure(purchase, error, was_cancelled=status == "cancelled")
                    return False
                # A service may deny a job in passing, or one that it has only just been sent.
                if diagnosis.is_lost and purchase.is_inherited and pause != 0:
                    self._after_loss(purchase, error)
                    return False
                self.connection.wait(record, error, pause)
        if record.handle is None:
            self._after_loss(purchase, LookupError("the provider does not have it"))
            return False
        self._record_result(purchase, result)
        return True

    def _record_result(self, purchase: Purchase, result: Any) -> None:
        job, record = purchase.job, purchase.record
        try:
            counts = self.translator.counts(job, result, record.tag)
            job.check(counts)
        except Exception as error:
            raise JobError(
                f"Job {record.job_id} on {self._name} has finished, but its result cannot be read "
                f"({error!r}). It is not sent again. The device must return the counts of each "
                "circuit that it was sent."
            ) from error
        record.counts, record.bill = counts, job.bill(counts)
        record_charge(self.journal, self._provider, record, "done")
        record.handle = None

    def _after_loss(self, purchase: Purchase, error: Exception) -> None:
        """A paid job that cannot be fetched stays billed, and only the user may buy it again."""
        record = purchase.record
        if self._provider.is_paid:
            self.journal.update([record], "failed")
            raise JobError(
                f"Job {record.job_id} was sent to {self._name} earlier, but cannot be fetched: "
                f"{reason_of(error)}. Repeating the same call sends it as a new job, which is "
                "billed again."
            ) from error
        # A simulator's job has died with its process.
        self.journal.release([record])
        self._renew(purchase)

    def _after_failure(self, purchase: Purchase, error: Exception, was_cancelled: bool) -> None:
        diagnosis = self._provider.diagnose(error)
        may_still_run = self._provider.is_paid and diagnosis.is_lost and not was_cancelled
        record_failure(self.journal, self._provider, purchase.record, may_still_run=may_still_run)
        if not was_cancelled:
            self._buy_again(purchase, error, diagnosis.is_transient, "failed")
        elif purchase.is_inherited:
            self._renew(purchase)
        else:
            self._buy_again(purchase, error, False, "was cancelled")

    def _buy_again(
        self, purchase: Purchase, error: Exception, is_transient: bool, what: str
    ) -> None:
        purchase.failures += 1
        job = f"Job {purchase.record.job_id}" if purchase.record.job_id else "A job"
        if not is_transient or purchase.failures > self.policy.retries:
            why = f"{purchase.failures} time(s)" if is_transient else "and that may be permanent"
            raise JobError(
                f"{job} on {self._name} {what}, {why}: {reason_of(error)}. {REPEAT_THE_CALL}"
            ) from error
        _log.warning("%s on %s %s, and is sent again: %s", job, self._name, what, error)
        self._renew(purchase)

    def _renew(self, purchase: Purchase) -> None:
        purchase.record = self.reserve_again(purchase.job, purchase.record.seed)
        purchase.is_inherited = False

    def _wind_up(self, cancels: bool) -> None:
        records = [purchase.record for purchase in self.purchases]
        # A provider's wrong answer must not keep the other jobs from being cancelled.
        with suppress(JobError):
            for record in records:
                if record.state == "sending" and record.handle is not None:
                    self._record_arrival(record, "submit")
            if not self.connection.is_unreachable:
                self._search_once_more(records)
        # The last job goes first, so that cancelling one does not start the next.
        for record in reversed(records if cancels else ()):
            if record.state == "queued" and record.handle is not None:
                with suppress(JobError):
                    self._cancel(record)
        if left := [str(record.job_id) for record in records if record.state == "queued"]:
            level = logging.WARNING if self._provider.is_paid else logging.DEBUG
            _log.log(level, "These jobs stay with %s: %s", self._name, ", ".join(left))

    def _search_once_more(self, records: Sequence[JobRecord]) -> None:
        for record in records:
            if record.state == "sending" and (found := self.connection.find(record)):
                self._adopt(record, found)
            self._cancel_duplicates(record)
        cancel_latecomers(self.connection, self.journal, self._keys)

    def _cancel(self, record: JobRecord) -> None:
        if self.connection.cancel_if_queued(record.handle) == "cancelled":
            record_failure(self.journal, self._provider, record, never_started=True)
