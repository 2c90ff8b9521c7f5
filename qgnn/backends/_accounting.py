"""Keep a backend's books: the settings that a request runs with, its usage, and its notes."""

from collections.abc import Callable, Hashable

import torch

from qgnn._support.warnings import warn
from qgnn.backends._contract import Contract
from qgnn.backends._request import Request, changed

SHORTCUT = "the module's shortcut"


def with_settings(backend: Contract, request: Request) -> Request:
    """Add the backend's shots and random stream, unless the request already has them."""
    shots = request.shots or backend.shots
    stream = backend._shot_stream if request.stream.seed is None else request.stream
    if shots == request.shots and stream is request.stream:
        return request
    return changed(request, shots=shots, stream=stream)


def received(backend: Contract, request: Request) -> Request:
    """Complete a request that another backend may have passed on to a built-in ``execute``."""
    if request.shots is None and backend.shots is not None:
        warn_once(
            backend,
            "passed on",
            f"The request asks for exact values, but {backend!r} takes {backend.shots:,} "
            "shots. Set the same shots on the backend that passes the request on, so that its "
            "usage, summary and error bars are right.",
        )
    if request.keeps_observables:
        request = changed(request, keeps_observables=False)
    return with_settings(backend, request)


def shots_per_estimate(backend: Contract, request: Request) -> int | None:
    """Return the number of shots from which each entry of the answer is estimated."""
    return with_settings(backend, request).total_shots


def generator_of(backend: Contract) -> torch.Generator | None:
    """Return the generator behind the backend's seed, or None if it follows torch's."""
    return backend._shot_stream.generator


def count_request(backend: Contract, request: Request) -> None:
    shots = request.shots or backend.shots
    circuits = request.n_measurements * (request.repeats if shots else 1)
    backend._add_to_usage(circuits, circuits * (shots or 0))


def count_circuits(backend: Contract, circuits: int, shots: int) -> None:
    """Count ``circuits`` of that many ``shots`` each. An exact backend counts no shots."""
    backend._add_to_usage(circuits, 0 if backend.shots is None else circuits * shots)


def count_shortcut(backend: Contract, circuits: int, shots: int = 0) -> None:
    """Count ``circuits`` whose outcome a module has computed by itself."""
    record_engine(backend, SHORTCUT)
    count_circuits(backend, circuits, shots)


def record_shots(backend: Contract, shots: int | None) -> None:
    """Say that the next circuits take these shots, or for None the backend's own."""
    history = backend._run_history
    if (shots or backend.shots) != (history.stated_shots or backend.shots):
        history.usage_at_last_change = backend.usage
    history.stated_shots = shots


def record_engine(backend: Contract, name: str) -> None:
    """Call this before the engine's circuits are counted."""
    backend._run_history.engines[name] = backend.usage.circuits


def add_note(backend: Contract, sentence: str) -> None:
    if sentence not in backend.notes:
        backend.notes.append(sentence)


def note_trotter_error(backend: Contract, error: float) -> None:
    """Keep one note, which gives the largest error so far."""
    history, outdated = backend._run_history, trotter_notes(backend)
    history.trotter_error = max(error, history.trotter_error or 0)
    others = [note for note in backend.notes if note not in outdated]
    backend.notes[:] = others + trotter_notes(backend)


def trotter_notes(backend: Contract) -> list[str]:
    if (error := backend._run_history.trotter_error) is None:
        return []
    return [
        "Each evolution runs as a second-order Trotter product formula, which leaves an error of "
        f"at most {error:.3g} in a graph's state."
    ]


def warn_once(backend: Contract, key: Hashable, sentence: str | Callable[[], str | None]) -> None:
    """Add a note and warn of it, once for each ``key``.

    A sentence that is costly to write may come as a function, which returns None for no warning.
    """
    if key not in (warned := backend._run_history.warned):
        warned.add(key)
        text = sentence() if callable(sentence) else sentence
        if text and text not in backend.notes:
            backend.notes.append(text)
            warn(text)
