"""Tell a lost connection from a failed job, and a transient failure from a permanent one.

Each service's client has errors of its own, so they are told apart by their types, their HTTP
status and their words.
"""

import re
import socket
from collections.abc import Iterator
from dataclasses import dataclass

_TRANSIENT = re.compile(
    r"temporar|transient|try again|retry|internal ?(server )?error|unavailable|offline|maintenance"
    r"|calibrat|too many requests",
    re.IGNORECASE,
)
_PERMANENT = re.compile(r"(do not|don't) retry", re.IGNORECASE)
_NETWORK_CLASS = re.compile(r"Connect|Timeout|ProtocolError|NetworkError")
_NETWORK_MESSAGE = re.compile(
    r"connection (aborted|reset|closed|lost)|gateway|read timed out", re.IGNORECASE
)
_DECODING_CLASS = re.compile("Decod(e|ing)Error")
_BAD_REQUEST, _NOT_FOUND, _GONE, _TOO_MANY_REQUESTS = 400, 404, 410, 429
_SERVER_ERROR, _UNAVAILABLE = 500, 503


class JobError(RuntimeError, OSError):
    """A job on a device failed, or could not be reached.

    The results of the call's finished jobs are kept. Repeating the same call sends only the jobs
    that are missing.
    """


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """What an error of a service means, as :meth:`Provider.diagnose` returns it.

    Attributes:
        is_transient: Whether the same call, or the same job, may well succeed later.
        is_network: Whether the service was not reached, or did not answer.
        is_refusal: Whether a submission that raised this error has certainly made no job.
        has_failed: Whether the job has ended without a result, whatever its status says.
        is_lost: Whether the job can never be fetched, although it may have run.
    """

    is_transient: bool = False
    is_network: bool = False
    is_refusal: bool = False
    has_failed: bool = False
    is_lost: bool = False


def diagnose(error: Exception) -> Diagnosis:
    if (status := http_status(error)) is not None:
        is_network = status == _TOO_MANY_REQUESTS or status >= _SERVER_ERROR
        is_refusal = _BAD_REQUEST <= status < _SERVER_ERROR or status == _UNAVAILABLE
    else:
        is_network = _is_network(error)
        never_connected = any(
            isinstance(each, ConnectionRefusedError | socket.gaierror) for each in causes(error)
        )
        # A client rejects a job with one of these errors. After any other, it may have arrived.
        is_refusal = never_connected or (
            not is_network and not is_garbled(error) and isinstance(error, ValueError | TypeError)
        )
    text = f"{type(error).__name__}: {error}"
    return Diagnosis(
        is_transient=not _PERMANENT.search(text) and (is_network or bool(_TRANSIENT.search(text))),
        is_network=is_network,
        is_refusal=is_refusal,
        is_lost=status in (_NOT_FOUND, _GONE),
    )


def is_garbled(error: Exception) -> bool:
    """Whether an answer has come that the client cannot decode. It may have been a job's id."""
    return any(_DECODING_CLASS.search(type(each).__name__) for each in causes(error))


def wrong_answer(provider: object, method: str, what: str, remedy: str) -> JobError:
    return JobError(f"{type(provider).__name__}.{method} returned {what}. " + remedy + ".")


def http_status(error: Exception) -> int | None:
    holders = (holder for each in causes(error) for holder in (each, getattr(each, "response", 0)))
    codes = (getattr(holder, "status_code", None) for holder in holders)
    return next((code for code in codes if isinstance(code, int) and code > 0), None)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """A client may wrap an error of the network in its own, and hide it from the traceback."""
    while error is not None:
        yield error
        is_wrapped = error.__suppress_context__
        error = error.__cause__ or (error.__context__ if is_wrapped else None)


def reason_of(error: Exception) -> str:
    return str(error).strip("'. ") or type(error).__name__


def _is_network(error: Exception) -> bool:
    return bool(_NETWORK_MESSAGE.search(str(error))) or any(
        isinstance(each, socket.gaierror) or _NETWORK_CLASS.search(kind.__name__)
        for each in causes(error)
        for kind in type(each).__mro__
    )
