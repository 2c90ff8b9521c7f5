"""Pass what is assigned to a module on to the quantum modules within it."""

from collections.abc import Iterator
from typing import Any

import torch

from qgnn.backends import Simulator


class Handover:
    """Keeps the assignments too, since a constructor may add its layers after them.

    Args:
        outer: The module that is assigned to.
        kind: The class of those that take the assignments, and pass them further themselves.
    """

    def __init__(self, outer: torch.nn.Module, kind: type) -> None:
        self._kind = kind
        self._assigned: dict[str, Any] = {}
        self._reached: list[torch.nn.Module] = []
        outer.register_forward_pre_hook(self.reach_new_layers)

    def assign(self, outer: torch.nn.Module, name: str, value: Any) -> None:
        self.reach_new_layers(outer)
        for inner in self._reached:
            setattr(inner, name, value)
        self._assigned[name] = value

    def reach_new_layers(self, outer: torch.nn.Module, *_: Any) -> None:
        """Give layers that were added since an assignment whatever they have not set themselves."""
        layers = list(self._within(outer))
        for inner in layers:
            if inner not in self._reached:
                # A layer refuses its simulator's settings once it has a backend, so that goes last.
                for name in sorted(self._assigned, key="backend".__eq__):
                    if self._assigned[name] is not None and _is_unset(inner, name):
                        setattr(inner, name, self._assigned[name])
        self._reached = layers

    def _within(self, module: torch.nn.Module) -> Iterator[torch.nn.Module]:
        for child in module.children():
            if not isinstance(child, self._kind):
                yield from self._within(child)
            elif getattr(child, "backend", None) is not None:
                yield child


def _is_unset(module: torch.nn.Module, name: str) -> bool:
    if name == "backend":
        return all(getattr(part, "_given_backend", None) is None for part in module.modules())
    return getattr(module, name) == getattr(Simulator, name)
