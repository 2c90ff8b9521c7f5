"""Tell a lost connection from a failed job, and a transient failure from a permanent one.

Each provider has errors of its own, so they are message apart by their kinds, names and words.
"""

import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

from qiskit.exceptions import QiskitError

from qgnn.backends._qiskit.providers import FailedResultError

WAITING = "QUEUED", "INITIALIZING", "VALIDATING"
_TRANSIENT = re.compile(
    r"temporar|transient|try again|retry|internal ?(server )?error|unavailable|offline|maintenance"
    r"|calibrat|too many requests",
    re.IGNORECASE,
)
_PERMANENT = re.compile(
    r"\b1305\b|execution time|ran (too long|longer)|MaxTimeout|(do not|don't) retry", re.IGNORECASE
)
_NETWORK_CLASS = re.compile(r"Connect|Timeout|RequestsApiError|ProtocolError|NetworkError")
_NETWORK_MESSAGE = re.compile(
    r"connection (aborted|reset|closed|lost)|gateway|read timed out", re.IGNORECASE
)
_TOO_MANY_REQUESTS, _SERVER_ERROR, _UNAVAILABLE = 429, 500, 503


class JobError(RuntimeError, OSError):
    """A job on a Qiskit device failed, or could not be reached.

    The results of the call's finished jobs are kept. Repeating the same call sends only the jobs
    that are missing.
    """


def status_of(job: Any) -> str | None:
    """Return a name such as ``"DONE"``, or None if the provider does not say."""
    with suppress(Exception):
        status = job.status()
        name = getattr(status, "name", status)
        return name.upper() if isinstance(name, str) else None
    return None


def ending_of(job: Any, error: Exception) -> str | None:
    """Return ``"CANCELLED"`` or ``"ERROR"`` if ``error`` means that the job has no result."""
    status = status_of(job)
    if status in ("ERROR", "FAILED") or isinstance(error, FailedResultError):
        return "CANCELLED" if status == "CANCELLED" else "ERROR"
    if status is None and re.search("JobFailure|MaxTimeout", type(error).__name__):
        return "ERROR"
    return status if status == "CANCELLED" else None


def charged_seconds(job: Any) -> float:
    """Return what the provider says that it has charged, which is 0 if it does not say."""
    with suppress(Exception):
        seconds = job.usage()
        return float(seconds) if isinstance(seconds, Real) else 0.0
    return 0.0


def is_transient(error: Exception) -> bool:
    """Whether the same job may well succeed if it is sent again."""
    text = f"{type(error).__name__}: {error}"
    return not _PERMANENT.search(text) and (is_network(error) or bool(_TRANSIENT.search(text)))


def is_network(error: Exception) -> bool:
    if (code := _http_status(error)) is not None:
        return code == _TOO_MANY_REQUESTS or code >= _SERVER_ERROR
    return bool(_NETWORK_MESSAGE.search(str(error))) or any(
        isinstance(each, socket.gaierror) or _NETWORK_CLASS.search(kind.__name__)
        for each in _causes(error)
        for kind in type(each).__mro__
        if "MaxTimeout" not in kind.__name__
    )


def may_have_arrived(error: Exception) -> bool:
    """Whether a provider may have taken a job, though submitting it raised ``error``."""
    if (code := _http_status(error)) is not None:
        return code >= _SERVER_ERROR and code != _UNAVAILABLE
    if any(isinstance(each, ConnectionRefusedError | socket.gaierror) for each in _causes(error)):
        return False
    # A client rejects a job with one of these errors. After any other, the job may have arrived.
    return is_network(error) or not isinstance(error, ValueError | TypeError | QiskitError)


def _http_status(error: Exception) -> int | None:
    holders = (holder for each in _causes(error) for holder in (each, getattr(each, "response", 0)))
    codes = (getattr(holder, "status_code", None) for holder in holders)
    return next((code for code in codes if isinstance(code, int) and code > 0), None)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """IBM's client wraps an error of the network in its own, and hides it from the traceback."""
    while error is not None:
        yield error
        is_wrapped = error.__suppress_context__
        error = error.__cause__ or (error.__context__ if is_wrapped else None)
