"""Find the parts of a model that hold a backend: any module whose ``backend`` is one."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch

from qgnn._support.attached import named_parts
from qgnn.backends._backend import Backend
from qgnn.backends._plan import preferring
from qgnn.backends._simulator.engines import approximation_under
from qgnn.backends._simulator.simulator import Simulator
from qgnn.backends._usage import Usage

# The shots that each holder had before `running_on` gave it another backend.
_EARLIER_SHOTS: ContextVar[Mapping[Any, int | None]] = ContextVar("earlier_shots")
_STAND_IN: ContextVar[Backend | None] = ContextVar("stand_in", default=None)


def holders(model: torch.nn.Module) -> list[Any]:
    """Return the parts of ``model`` that hold a backend, each before those it contains."""
    parts = named_parts(model)
    return [part for part in parts if isinstance(getattr(part, "backend", None), Backend)]


def backends_of(model: torch.nn.Module) -> list[Backend]:
    return list({id(holder.backend): holder.backend for holder in holders(model)}.values())


def reported_backends(model: torch.nn.Module) -> list[Backend]:
    """Leave out PennyLane devices that have not run, since a model may name more than it uses."""
    parts = set(model.modules())
    kept = [each.backend for each in holders(model) if each in parts or each.backend.usage.circuits]
    return list({id(backend): backend for backend in kept}.values()) or backends_of(model)


def mark_as_shared(simulator: Simulator) -> None:
    """Say that a module lends its default ``simulator`` to the layers within it."""
    simulator._is_shared_default = True


def is_shared(backend: Backend | None) -> bool:
    return isinstance(backend, Simulator) and backend._is_shared_default


def is_on_stand_in(holder: Any) -> bool:
    """Whether the holder's backend is one that ``running_on`` has given it for a while."""
    return holder in _EARLIER_SHOTS.get({})


def stand_in() -> Backend | None:
    """Return the backend of ``running_on``, for a PennyLane device that is made during the call."""
    return _STAND_IN.get()


def usual_shots(holder: Any) -> int | None:
    """Return the holder's shots, or those that it had before it was put on an exact stand-in."""
    earlier = _EARLIER_SHOTS.get({})
    # A layer that has not yet been called may not have got its model's backend.
    return holder.backend.shots or earlier.get(holder) or next(filter(None, earlier.values()), None)


@contextmanager
def running_on(model: torch.nn.Module, backend: Backend) -> Iterator[None]:
    """Put every part of ``model`` on ``backend`` for a while."""
    # A module that made its own simulator was given None, and gets None back afterwards.
    before = [
        (holder, getattr(holder, "_given_backend", holder.backend))
        for holder in holders(model)
        if getattr(getattr(type(holder), "backend", None), "fset", True)
    ]
    token = _EARLIER_SHOTS.set({holder: usual_shots(holder) for holder, _ in before})
    stand_in_token = _STAND_IN.set(backend)
    try:
        for holder, _ in before:
            holder.backend = backend
        yield
    finally:
        _EARLIER_SHOTS.reset(token)
        _STAND_IN.reset(stand_in_token)
        for holder, given in before:
            holder.backend = given


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Put ``model`` in evaluation mode for a while, and then give each part its own mode back."""
    modes = {part: part.training for part in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for part, is_training in modes.items():
            part.training = is_training


@contextmanager
def simulated_exactly(model: torch.nn.Module) -> Iterator[None]:
    """Put ``model`` on an exact simulator for a while, so that looking at it spends no shots.

    A model that asks for an approximation keeps it, since it may be too large for any other engine.
    """
    asked_for = (approximation_under(each.capabilities.engine) for each in backends_of(model))
    with preferring([*filter(None, asked_for)]), running_on(model, Simulator()):
        yield


def joint_summaries(model: torch.nn.Module, since: Usage | None = None) -> list[str]:
    """Return a summary for each kind of backend, adding up those with equal settings."""
    totals: dict[str, Backend] = {}
    for backend in reported_backends(model):
        settings = backend._summary_clause(backend._run_history.stated_shots or backend.shots)
        if (total := totals.get(settings)) is None:
            totals[settings] = copy.copy(backend)
            continue
        usage, history = backend.usage, total._run_history
        total.usage = Usage(total.usage.circuits + usage.circuits, total.usage.shots + usage.shots)
        total.notes = list(dict.fromkeys(total.notes + backend.notes))
        total._run_history = replace(
            history, engines=backend._run_history.engines | history.engines
        )
    return [total.summary(since) for total in totals.values()]
