"""The limit that large allocations are checked against before they are made."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_VARIABLE = "QGNN_MEMORY_LIMIT_GB"
_DEFAULT_GB = 4.0
# No machine has more. Sizes are derived from the limit, so even a setting of "inf" must be finite.
_MOST_BYTES = 2.0**50
_CAP = ContextVar("memory_cap", default=math.inf)
_OBSERVER: ContextVar[Callable[[float], None] | None] = ContextVar("observer", default=None)


class MemoryLimitError(ValueError, MemoryError):
    """Raised when an operation is estimated to need more memory than the limit allows.

    qgnn checks the estimate before it allocates the memory. The limit is 4 GB, unless the
    environment variable ``QGNN_MEMORY_LIMIT_GB`` sets another number of gigabytes. The message
    gives the estimate, and says how to make the operation smaller. You can catch this error as a
    ``ValueError`` or as a ``MemoryError``.
    """


def memory_limit() -> float:
    """Return the limit in bytes."""
    setting = os.environ.get(_VARIABLE) or _DEFAULT_GB
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{_VARIABLE} is {setting!r}; set it to a positive number of gigabytes.")
    return min(gigabytes * 1e9, _MOST_BYTES, _CAP.get())


@contextmanager
def capped_at(n_bytes: float) -> Iterator[None]:
    """Lower the limit within this block, for optional work that is not worth more memory."""
    token = _CAP.set(n_bytes)
    try:
        yield
    finally:
        _CAP.reset(token)


@contextmanager
def observing_allocations(observer: Callable[[float], None]) -> Iterator[None]:
    """Tell ``observer`` the bytes of each piece of work that passes the check."""
    token = _OBSERVER.set(observer)
    try:
        yield
    finally:
        _OBSERVER.reset(token)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise ``MemoryLimitError`` if the operation ``what`` needs more bytes than the limit."""
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryLimitError(
            what
            + f" needs about {n_bytes / 1e9:.3g} GB, past the limit of {limit / 1e9:g} GB. "
            + remedy
            + f", or raise {_VARIABLE}."
        )
    report_size(n_bytes)


def report_size(n_bytes: float) -> None:
    """Tell the observer how many bytes an operation touches. A command picks its threads by it."""
    if observer := _OBSERVER.get():
        observer(n_bytes)
