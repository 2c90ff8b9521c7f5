"""Find the parameters that a circuit uses, which an optimiser should treat as angles.

The weights of a circuit function belong to the model around it, so only a call reveals them.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class ParameterWatch(TorchFunctionMode):
    """Collects every parameter that a torch function receives, whole or as a slice."""

    def __init__(self) -> None:
        self.found: dict[torch.nn.Parameter, None] = {}

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.found |= parameters_among([*args, *(kwargs or {}).values()])
        return function(*args, **(kwargs or {}))


def parameters_among(values: Iterable[Any]) -> dict[torch.nn.Parameter, None]:
    """Return the parameters that are among the values, whole or as a slice, also within lists."""
    waiting = list(values)
    found: dict[torch.nn.Parameter, None] = {}
    for value in waiting:
        if isinstance(value, list | tuple):
            waiting.extend(value)
        elif isinstance(value, torch.Tensor):
            sources = value, getattr(value, "_base", None)
            found |= {each: None for each in sources if isinstance(each, torch.nn.Parameter)}
    return found
