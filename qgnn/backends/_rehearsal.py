"""Run some work without sending anything to a device, to find out what it would send.

Devices give stand-in answers meanwhile, and all that the work changes is put back afterwards.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from qgnn._support.snapshot import Snapshot


class RehearsalFinished(BaseException):
    """Ends work whose cost is now known. The work's own ``except Exception`` cannot catch it."""


@dataclass(eq=False)
class Rehearsal:
    """A dry run in progress, and what devices have been asked during it.

    Attributes:
        snapshot: The state to restore when the rehearsal ends.
        answer: If given, it answers each request in the device's place, and nothing is counted.
        is_quote: Whether a user asked for a quote. They may mean the real device behind a fake one.
        in_any_thread: A device that sends nothing meanwhile, whichever thread calls it.
        random: The generator of stand-in single shots.
        entries: Triples of a device, the cost of some circuits, and how often those would be sent.
        times: How often the work that is under way would be repeated.
        backends: How many new backends those repetitions would use, each calibrating its readout.
        kind: As in ``JobCost``: ``"exact"``, ``"bound"`` once a fit has begun, ``"minimum"`` if
            that fit has no last epoch, or ``"estimate"`` once counts decide what is sent.
        step: The entries of a fit's first step.
        takes_worst_case: Whether every choice that depends on counts takes the more expensive way.
    """

    snapshot: Snapshot
    answer: Callable[[Any], Any] | None = None
    is_quote: bool = False
    in_any_thread: Any = None
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    entries: list[tuple[Any, Any, float]] = field(default_factory=list)
    times: float = 1
    backends: float = 1
    kind: str = "exact"
    step: slice | None = None
    takes_worst_case: bool = False


_ACTIVE: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)
_UNDER_WAY: list[Rehearsal] = []


def active(device: Any = None) -> Rehearsal | None:
    """Return the rehearsal that this thread is part of, or one of ``device`` in any thread."""
    if device is not None and not _ACTIVE.get():
        for rehearsal in _UNDER_WAY:
            if rehearsal.in_any_thread is device:
                return rehearsal
    return _ACTIVE.get()


def rehearse(
    work: Callable[[], Any],
    *also_restored: Any,
    answer: Callable[[Any], Any] | None = None,
    is_quote: bool = False,
    in_any_thread: Any = None,
    result: Callable[[Any], Any] = id,
) -> Rehearsal:
    """Run ``work`` and pass its value to ``result``. Warnings about stand-in answers are hidden."""
    with Snapshot([work, *also_restored]) as snapshot, warnings.catch_warnings(action="ignore"):
        _UNDER_WAY.append(rehearsal := Rehearsal(snapshot, answer, is_quote, in_any_thread))
        token = _ACTIVE.set(rehearsal)
        try:
            # On a GPU, torch would run a backward pass in another thread, outside this context.
            with suppress(RehearsalFinished), torch.autograd.set_multithreading_enabled(False):
                result(work())
        finally:
            _ACTIVE.reset(token)
            _UNDER_WAY.remove(rehearsal)
    return rehearsal


def quoting_upper_bound() -> bool:
    """Whether a fit is being quoted, so choices that depend on counts take the expensive way."""
    return (rehearsal := active()) is not None and rehearsal.takes_worst_case


def depends_on_counts() -> None:
    """Say that what is sent next follows from the answers, so that a quote is an estimate."""
    if rehearsal := active():
        rehearsal.kind = "estimate"


@contextmanager
def counted(times: float, as_new_backends: bool = False) -> Iterator[None]:
    """In a rehearsal, count the circuits of this block that many ``times``.

    A backend calibrates its readout only once. With ``as_new_backends``, each repetition has a new
    backend, so the calibration is counted that many times too.
    """
    rehearsal = active()
    assert rehearsal is not None
    before = rehearsal.times, rehearsal.backends
    rehearsal.times *= times
    rehearsal.backends *= times if as_new_backends else 1
    try:
        yield
    finally:
        rehearsal.times, rehearsal.backends = before


@contextmanager
def first_step() -> Iterator[None]:
    """In a rehearsal, record this block's circuits as a fit's first step, if none is known yet."""
    rehearsal = active()
    assert rehearsal is not None
    start = len(rehearsal.entries)
    try:
        yield
    finally:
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
