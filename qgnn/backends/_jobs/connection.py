"""Call a provider, any of whose calls may fail in passing."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from qgnn._support.warnings import warn
from qgnn.backends._jobs.failures import JobError, reason_of, wrong_answer
from qgnn.backends._jobs.journal import JobRecord
from qgnn.backends._jobs.provider import Provider

Value = TypeVar("Value")
REPEAT_THE_CALL = "Repeating the same call sends only the jobs that are missing."
_STATUSES = "queued", "running", "done", "failed", "cancelled"
_FIRST_PAUSE, _LONGEST_PAUSE, _QUICK_RETRIES = 0.1, 15.0, 3
_log = logging.getLogger("qgnn.backends")


@dataclass
class Connection:
    """``is_unreachable`` says that the provider has not answered for ``reconnect_seconds``."""

    provider: Provider
    reconnect_seconds: float
    is_unreachable: bool = False

    def required(self, record: JobRecord, call: Callable[[], Value]) -> Value:
        """Return the result of a call without which the job cannot go on."""
        pauses = self.pauses()
        while True:
            try:
                return call()
            except Exception as error:
                self.wait(record, error, next(pauses))

    def optional(self, call: Callable[[], Value], otherwise: Value) -> Value:
        """Return the result of a call that is not worth waiting for, or else ``otherwise``."""
        for _ in range(1 + _QUICK_RETRIES):
            try:
                return call()
            except Exception as error:
                _log.debug("A call to %s has failed: %r", self.provider.name, error)
                if not self.provider.diagnose(error).is_transient:
                    break
        return otherwise

    def find(self, record: JobRecord, is_required: bool = False) -> list[Any] | None:
        """Return the jobs with the record's tag, or None if the search fails or there is none."""

        def search() -> Any:
            found: Any = self.provider.find(record.tag)
            is_one = isinstance(found, str | bytes | Mapping) or not isinstance(found, Iterable)
            return found if is_one else list(found)

        found = self.required(record, search) if is_required else self.optional(search, None)
        if found is None or isinstance(found, list):
            return found
        remedy = "Return a list of the jobs with the tag, even if there is only one"
        raise wrong_answer(self.provider, "find", repr(found), remedy)

    def job_id(self, job: Any) -> str | None:
        return self.optional(partial(self.provider.job_id, job), None)

    def status(self, job: Any) -> str | None:
        status = self.optional(partial(self.provider.status, job), None)
        if status is not None and status not in _STATUSES:
            kind = type(self.provider).__name__
            warn(f"{kind}.status returned {status!r}, which is ignored. Return one of {_STATUSES}.")
            return None
        return status

    def cancel_if_queued(self, job: Any) -> str | None:
        """Return the job's status afterwards. A job that has begun is billed anyway."""
        if (status := self.status(job)) != "queued":
            return status
        self.optional(partial(self.provider.cancel, job), None)
        return self.status(job)

    def pauses(self) -> Iterator[float | None]:
        """Yield the seconds to wait after each failed attempt, and None for the last."""
        yield from [0.0] * _QUICK_RETRIES
        pause, waited = _FIRST_PAUSE, 0.0
        while self.provider.is_paid and waited < self.reconnect_seconds:
            yield pause
            pause, waited = min(2 * pause, _LONGEST_PAUSE), waited + pause
        yield None

    def wait(self, record: JobRecord, error: Exception, pause: float | None) -> None:
        """Pause before the next attempt, or raise ``JobError`` if there is to be none."""
        name = self.provider.name
        if pause is None or (pause and not self.provider.diagnose(error).is_transient):
            self.is_unreachable, reason = True, reason_of(error)
            if record.state == "unseen":
                raise JobError(f"{name} cannot be reached: {reason}. {REPEAT_THE_CALL}") from error
            raise JobError(
                f"Job {record.job_id or record.tag} on {name} cannot be reached: {reason}. It is "
                "not sent again. Repeat the same call to pick it up."
            ) from error
        _log.info("No answer from %s, so it is asked again: %s", name, error)
        time.sleep(pause)
