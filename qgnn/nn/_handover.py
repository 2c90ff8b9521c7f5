"""Pass the backend and settings of a user's module down to the quantum modules within it.

An inner layer without settings shares the outer module's backend, whether that is a given one or
the default simulator. All such layers then have one random stream and one usage count. An inner
layer that has settings keeps a separate simulator.
"""

from collections.abc import Iterator
from typing import Any

import torch

from qgnn._support.attached import children_of
from qgnn._support.random import draw_seed, seed_of_part
from qgnn._support.warnings import warn
from qgnn.backends import Simulator
from qgnn.backends._accounting import generator_of
from qgnn.backends._holders import is_shared, mark_as_shared

SETTINGS = ("engine", "shots", "noise", "seed")


@torch.compiler.disable
def reach_new_layers(outer: Any, *_: Any) -> None:
    """Pass the backend or settings to the inner layers that have not had them yet.

    This also runs before each call, since a constructor may add its layers last.
    """
    layers, reached = list(_within(outer)), vars(outer).get("_reached", [])
    vars(outer)["_reached"] = layers
    for number, inner in enumerate(layers, 1):
        if inner in reached or _has_backend(inner):
            continue
        if outer._given_backend is not None or not _has_settings(inner):
            _share(outer, inner)
            continue
        for name in SETTINGS:
            if _is_set(outer._default_simulator, name) and not _is_set(inner, name):
                _assign(inner, number, name, getattr(outer._default_simulator, name))


def hand_down_backend(outer: Any) -> None:
    reach_new_layers(outer)
    for inner in outer._reached:
        inner.backend = outer._given_backend
        if outer._given_backend is None and not _has_settings(inner):
            _share(outer, inner)


def hand_down_setting(outer: Any, name: str, value: Any) -> None:
    reach_new_layers(outer)
    for number, inner in enumerate(outer._reached, 1):
        if inner.backend is outer.backend:
            continue
        if _has_backend(inner):
            warn(
                f"{name} does not reach the {type(inner).__name__} within this module, because "
                f"that layer was given a backend. Set {name} on that backend."
            )
        else:
            _assign(inner, number, name, value)


def stop_sharing(inner: Any) -> None:
    """Give a layer a separate simulator, with the settings of the one that it shared."""
    shared = inner._given_backend
    if is_shared(shared):
        for name in ("engine", "shots", "noise"):
            setattr(inner._default_simulator, name, getattr(shared, name))
        if shared.seed is not None:
            inner._default_simulator.seed = draw_seed(generator_of(shared))
        inner.backend = None


def _share(outer: Any, inner: Any) -> None:
    mark_as_shared(outer._default_simulator)
    inner.backend = outer.backend


def _assign(inner: Any, number: int, name: str, value: Any) -> None:
    setattr(inner, name, seed_of_part(value, number) if name == "seed" else value)


def _within(module: torch.nn.Module) -> Iterator[Any]:
    """Yield the outermost quantum submodules. Each of them passes settings further down."""
    for child in children_of(module):
        if not _is_method(child):
            yield from _within(child)
        elif child.backend is not None:
            yield child


def _is_method(module: torch.nn.Module) -> bool:
    return hasattr(type(module), "_hands_down")


def _is_set(holder: Any, name: str) -> bool:
    return getattr(holder, name) != getattr(Simulator, name)


def _has_backend(module: Any) -> bool:
    given = (part._given_backend for part in module.modules() if _is_method(part))
    return any(backend is not None and not is_shared(backend) for backend in given)


def _has_settings(module: Any) -> bool:
    parts = filter(_is_method, module.modules())
    return any(_is_set(part._default_simulator, name) for part in parts for name in SETTINGS)
