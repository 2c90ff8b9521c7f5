"""Run some work without sending anything to a device, to find out what it would send.

Devices give stand-in answers meanwhile, and all that the work changes is put back afterwards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from qgnn._support.snapshot import Snapshot


class EnoughRehearsed(BaseException):
    """Leaves work whose cost is known by now, past any handler of its own."""


@dataclass
class Rehearsal:
    """What devices have been asked so far.

    Attributes:
        answer: If given, it takes a device and its requests, and answers in the device's place.
        entries: Each a device, the cost of some circuits, and how often those would be sent.
        times: How often the work that is under way would be repeated.
        kind: ``"exact"``, ``"bound"`` once a fit has begun, or ``"estimate"`` once counts decide
            what is sent.
        step: The entries of a fit's first step.
    """

    snapshot: Snapshot
    answer: Callable[[Any, Any], Any] | None = None
    entries: list[tuple[Any, Any, float]] = field(default_factory=list)
    times: float = 1
    kind: str = "exact"
    step: slice | None = None
    takes_worst_case: bool = False


_ACTIVE: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)


def active() -> Rehearsal | None:
    return _ACTIVE.get()


@contextmanager
def rehearsing(rehearsal: Rehearsal) -> Iterator[None]:
    token = _ACTIVE.set(rehearsal)
    try:
        yield
    except EnoughRehearsed:
        pass
    finally:
        _ACTIVE.reset(token)


def seeks_bound() -> bool:
    """Whether a fit is being quoted, so that wherever counts decide, the costlier way is taken."""
    return (rehearsal := active()) is not None and rehearsal.takes_worst_case


def depends_on_counts() -> None:
    """Say that what is sent next follows from the answers, so that a quote is an estimate."""
    if rehearsal := active():
        rehearsal.kind = "estimate"


@contextmanager
def counted(times: float) -> Iterator[None]:
    """In a rehearsal, count the circuits of this block that many ``times``."""
    rehearsal = active()
    assert rehearsal is not None
    before, rehearsal.times = rehearsal.times, rehearsal.times * times
    try:
        yield
    finally:
        rehearsal.times = before


@contextmanager
def first_step() -> Iterator[None]:
    """In a rehearsal, take the circuits of this block as one step, unless one is known."""
    rehearsal = active()
    assert rehearsal is not None
    start = len(rehearsal.entries)
    yield
    if rehearsal.step is None and start < len(rehearsal.entries):
        rehearsal.step = slice(start, len(rehearsal.entries))


def begin_fit() -> bool:
    """Return whether a fit is being quoted, and from here on seek its upper bound."""
    if (rehearsal := active()) is None or rehearsal.answer is not None:
        return False
    rehearsal.takes_worst_case = True
    rehearsal.kind = "bound" if rehearsal.kind == "exact" else rehearsal.kind
    return True


def steps(count: int) -> Iterator[int]:
    """Yield the numbers of a fit's equally costly steps. A quote counts the last for them all."""
    if count > 0 and begin_fit():
        with counted(count), first_step():
            yield count - 1
    else:
        yield from range(count)
