"""See jobs through from submission to counts, and never buy one that has been paid for.

A ticket is written to the journal before its job is submitted, and the job's id before any waiting.
So whatever fails, and wherever, the next attempt knows what there is to pick up.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from qgnn._support.warnings import warn
from qgnn.backends._qiskit import failures
from qgnn.backends._qiskit.devices import Device
from qgnn.backends._qiskit.failures import JobError
from qgnn.backends._qiskit.jobs import Job
from qgnn.backends._qiskit.journal import Journal, Ticket

_FIRST_PAUSE, _LONGEST_PAUSE, _QUICK_POLLS = 0.1, 15.0, 3
_AGAIN = "Repeating the same call sends only the jobs that are missing."
_log = logging.getLogger("qgnn.backends")


class Patience(NamedTuple):
    """The arguments of ``QiskitBackend`` that have these names."""

    retries: int
    reconnect_seconds: float
    max_queued: int | None


@dataclass(eq=False)
class Purchase:
    """``is_inherited`` says that an earlier call or run bought the ticket."""

    job: Job
    ticket: Ticket
    is_inherited: bool
    failures: int = 0


@dataclass
class Buyer:
    """``new_ticket`` reserves a job once more, within the budget."""

    device: Device
    journal: Journal
    new_ticket: Callable[[Job, int], Ticket]
    patience: Patience
    # If the provider does not answer, its jobs are best left as they are.
    _is_unreachable: bool = False

    def complete(self, purchases: Sequence[Purchase]) -> None:
        """Give every ticket its counts. All jobs are submitted before any is waited for."""
        try:
            for purchase in purchases:
                if purchase.ticket.state == "sending":
                    self._settle_doubt(purchase)
            unsent = deque(each for each in purchases if each.ticket.state == "planned")
            queued = deque(each for each in purchases if each.ticket.state == "queued")
            while unsent or queued:
                self._submit_some(unsent, queued)
                if not self._collect(purchase := queued.popleft()):
                    unsent.append(purchase)
        except BaseException as error:
            # With a journal, jobs keep their place in the queue, unless the user interrupts.
            is_stop = not isinstance(error, Exception)
            is_kept = self.journal.is_persistent or self._is_unreachable
            self._wind_up([each.ticket for each in purchases], cancels=is_stop or not is_kept)
            raise

    def _submit_some(self, unsent: deque[Purchase], queued: deque[Purchase]) -> None:
        most = self.patience.max_queued
        count = min(len(unsent), most - len(queued)) if most else len(unsent)
        if count > 0:
            with self.device.provider.together():
                for _ in range(count):
                    self._submit(unsent[0])
                    queued.append(unsent.popleft())

    def _submit(self, purchase: Purchase) -> None:
        provider, job, pauses = self.device.provider, purchase.job, self._pauses()
        while (ticket := purchase.ticket).state == "planned":
            self.journal.update([ticket], "sending")
            with provider.seeded(ticket.seed) as running:
                try:
                    ticket.handle = provider.submit(job.pubs, job.shots, ticket.seed, ticket.tag)
                except Exception as error:
                    self._after_refusal(purchase, error, pauses)
                else:
                    self._record_arrival(ticket)
                    running.append(ticket.handle)

    def _after_refusal(
        self, purchase: Purchase, error: Exception, pauses: Iterator[float | None]
    ) -> None:
        ticket = purchase.ticket
        if not failures.may_have_arrived(error):
            self.journal.release([ticket])
        elif self._has_arrived(ticket):
            return
        if ticket.state == "released" and failures.is_network(error):
            # Nothing has been bought, so trying again costs nothing.
            self._wait(ticket, error, next(pauses))
            self._renew(purchase)
        else:
            what = "was not accepted" if ticket.state == "released" else "got no answer"
            self._buy_again(purchase, error, failures.is_transient(error), what)

    def _settle_doubt(self, purchase: Purchase) -> None:
        """Find out whether a job arrived, after an earlier attempt ended while submitting it."""
        if not self._has_arrived(purchase.ticket):
            self._renew(purchase)

    def _has_arrived(self, ticket: Ticket) -> bool:
        """Look for a job whose id never came back, and write down what that shows."""
        found = self._patiently(ticket, lambda: self.device.provider.tagged(ticket.tag))
        if found:
            ticket.handle = found[0]
            self._record_arrival(ticket)
        elif found is None and self.device.is_paid:
            self.journal.update([ticket], "doubtful")
            warn(
                f"A job of {ticket.bill.shots:,.0f} shots may have reached {self.device.name}, "
                "but no confirmation came back, and the provider offers no way to search for it. "
                "The job counts against the budget, but not as usage. Look for it in your account, "
                "and cancel it."
            )
        else:
            self.journal.release([ticket])
        return bool(found)

    def _record_arrival(self, ticket: Ticket) -> None:
        with suppress(Exception):
            job_id = ticket.handle.job_id
            ticket.job_id = str(job_id() if callable(job_id) else job_id)
        self.journal.update([ticket], "queued")
        _log.debug("Job %s is with %s", ticket.job_id, self.device.name)

    def _collect(self, purchase: Purchase) -> bool:
        """Wait for the counts. False says that the job has a new ticket, and must be sent again."""
        ticket, provider = purchase.ticket, self.device.provider
        if ticket.handle is None and not self._retrieve(purchase):
            return False
        for pause in self._pauses():
            try:
                with provider.seeded(ticket.seed):
                    result = provider.result(ticket.handle)
                break
            except Exception as error:
                if ending := failures.ending_of(ticket.handle, error):
                    self._after_failure(purchase, error, ending)
                    return False
                self._wait(ticket, error, pause)
        self._record_result(purchase, result)
        return True

    def _retrieve(self, purchase: Purchase) -> bool:
        """Get hold of a job that another process sent."""
        ticket, provider = purchase.ticket, self.device.provider
        ticket.handle = self._patiently(ticket, lambda: provider.retrieve(ticket.job_id or ""))
        if ticket.handle is not None:
            return True
        if self.device.is_paid:
            self.journal.update([ticket], "failed")
            raise JobError(
                f"Job {ticket.job_id} was sent by an earlier run, but {self.device.name} has no "
                "retrieve_job(id) to fetch it with. Repeating the same call sends it as a new job, "
                "which is billed again."
            )
        # A simulator's job has died with its process.
        self.journal.release([ticket])
        purchase.ticket = self.new_ticket(purchase.job, ticket.seed)
        return False

    def _record_result(self, purchase: Purchase, result: Any) -> None:
        job, ticket = purchase.job, purchase.ticket
        try:
            counts = self.device.provider.counts(result, job.pubs)
            for each, (_, values) in zip(counts, job.pubs, strict=True):
                if set(each.rows[each.times > 0].tolist()) != set(range(len(values))):
                    raise ValueError("some circuits have no shots")
        except Exception as error:
            raise JobError(
                f"Job {ticket.job_id} on {self.device.name} has finished, but its result cannot be "
                f"read ({error!r}). It is not sent again. The device must return each shot's bits."
            ) from error
        bill = job.bill(counts)
        ticket.counts = counts
        ticket.bill = bill._replace(seconds=failures.charged_seconds(ticket.handle) or bill.seconds)
        self.journal.update([ticket], "done")
        ticket.handle = None

    def _after_failure(self, purchase: Purchase, error: Exception, ending: str) -> None:
        ticket, was_cancelled = purchase.ticket, ending == "CANCELLED"
        if self.device.is_paid and not was_cancelled and failures.is_network(error):
            # A sampler that waits for a provider in a thread has lost the job along with the error.
            is_lost = hasattr(ticket.handle, "_future")
            self._close(ticket, "doubtful" if is_lost else None)
        else:
            self._close(ticket)
        if was_cancelled and purchase.is_inherited:
            self._renew(purchase)
        else:
            what = "was cancelled" if was_cancelled else "failed"
            is_transient = not was_cancelled and failures.is_transient(error)
            self._buy_again(purchase, error, is_transient, what)

    def _close(self, ticket: Ticket, otherwise: str | None = None) -> None:
        """A job without a result counts in full if its provider has charged any time for it."""
        if seconds := failures.charged_seconds(ticket.handle):
            ticket.bill = ticket.bill._replace(seconds=seconds)
            self.journal.update([ticket], "failed")
        elif otherwise:
            self.journal.update([ticket], otherwise)
        else:
            self.journal.release([ticket])

    def _buy_again(
        self, purchase: Purchase, error: Exception, is_transient: bool, what: str
    ) -> None:
        purchase.failures += 1
        ticket = purchase.ticket
        name = f"Job {ticket.job_id}" if ticket.job_id else "A job"
        if not is_transient or purchase.failures > self.patience.retries:
            why = f"{purchase.failures} time(s)" if is_transient else "and that may be permanent"
            raise JobError(
                f"{name} on {self.device.name} {what}, {why}: {_message_of(error)}. {_AGAIN}"
            ) from error
        _log.warning("%s on %s %s, and is sent again: %s", name, self.device.name, what, error)
        self._renew(purchase)

    def _renew(self, purchase: Purchase) -> None:
        purchase.ticket = self.new_ticket(purchase.job, purchase.ticket.seed)
        purchase.is_inherited = False

    def _wind_up(self, tickets: Sequence[Ticket], cancels: bool) -> None:
        for ticket in tickets:
            if ticket.state == "sending" and ticket.handle is not None:
                self._record_arrival(ticket)
        # The last job goes first, so that cancelling one does not start the next.
        for ticket in reversed(tickets if cancels else ()):
            # A job that has begun is billed anyway, so its result is worth keeping.
            if ticket.state == "queued" and failures.status_of(ticket.handle) in failures.WAITING:
                with suppress(Exception):
                    ticket.handle.cancel()
                if failures.status_of(ticket.handle) == "CANCELLED":
                    self._close(ticket)
        if left := [str(ticket.job_id) for ticket in tickets if ticket.state == "queued"]:
            level = logging.WARNING if self.device.is_paid else logging.DEBUG
            _log.log(level, "These jobs stay with %s: %s", self.device.name, ", ".join(left))

    def _patiently(self, ticket: Ticket, ask: Callable[[], Any]) -> Any:
        for pause in self._pauses():
            try:
                return ask()
            except Exception as error:
                self._wait(ticket, error, pause)

    def _pauses(self) -> Iterator[float | None]:
        """Yield the seconds to wait after each failed attempt, and None for the last."""
        yield from [0.0] * _QUICK_POLLS
        pause, waited = _FIRST_PAUSE, 0.0
        while self.device.is_paid and waited < self.patience.reconnect_seconds:
            yield pause
            pause, waited = min(2 * pause, _LONGEST_PAUSE), waited + pause
        yield None

    def _wait(self, ticket: Ticket, error: Exception, pause: float | None) -> None:
        if pause is None or (pause and not failures.is_transient(error)):
            self._is_unreachable = True
            message, name = _message_of(error), self.device.name
            if ticket.state == "released":
                raise JobError(f"{name} cannot be reached: {message}. {_AGAIN}") from error
            raise JobError(
                f"Job {ticket.job_id or ticket.tag} on {name} cannot be reached: {message}. It is "
                "not sent again. Repeat the same call to pick it up."
            ) from error
        _log.info("No answer from %s, so it is asked again: %s", self.device.name, error)
        time.sleep(pause)


def _message_of(error: Exception) -> str:
    return str(error).strip("'. ") or type(error).__name__
