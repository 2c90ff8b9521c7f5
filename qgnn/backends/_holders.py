"""Find the parts of a model that hold a backend: any module whose ``backend`` is one."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch

from qgnn.backends._backend import Backend
from qgnn.backends._simulator import PropagatingGraphs, Simulator


def holders(model: torch.nn.Module) -> list[Any]:
    """Return the submodules of ``model`` that hold a backend, each before those it contains."""
    return [part for part in model.modules() if isinstance(getattr(part, "backend", None), Backend)]


def backends_of(model: torch.nn.Module) -> list[Backend]:
    return list({id(holder.backend): holder.backend for holder in holders(model)}.values())


@contextmanager
def running_on(model: torch.nn.Module, backend: Backend) -> Iterator[None]:
    """Put every part of ``model`` on ``backend`` for a while."""
    # A module that made its own simulator was given None, and gets None back afterwards.
    before = [
        (holder, getattr(holder, "_given_backend", holder.backend))
        for holder in holders(model)
        if getattr(getattr(type(holder), "backend", None), "fset", True)
    ]
    try:
        for holder, _ in before:
            holder.backend = backend
        yield
    finally:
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


def simulated_exactly(model: torch.nn.Module) -> AbstractContextManager[None]:
    """Put ``model`` on an exact simulator for a while, so that looking at it spends no shots.

    A model that uses belief propagation keeps it, since its graphs may be too large for any other.
    """
    propagates = any(isinstance(b, Simulator) and b._propagates for b in backends_of(model))
    return running_on(model, PropagatingGraphs() if propagates else Simulator())
