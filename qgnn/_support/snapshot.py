"""Put back whatever a function changes in models, optimisers and random generators.

Those are found by following the names that the function uses. A module or optimiser that is missed
that way is remembered when it is first called.
"""

import math
import random
from collections import deque
from collections.abc import Callable
from functools import partial
from threading import get_ident
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import register_optimizer_step_pre_hook

from qgnn._support.references import referents


class Restorable:
    """Marks a class whose attributes a snapshot puts back, as it does those of a module."""


_STATEFUL = Restorable, torch.nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler
_GENERATORS = (
    torch.Generator,
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    random.Random,
)
# How far the search goes through objects of other kinds.
_MOST_HOPS, _CONTAINER_HOP = 4, 0.25
# An optimiser's tensors lie in a dict in a dict among its attributes.
_DEPTH = 3


class Snapshot:
    """Remembers what ``root`` can reach. As a context manager, it restores that on leaving."""

    def __init__(self, root: Any) -> None:
        self._thread = get_ident()
        # The objects are held, so that no other one gets their id.
        self._visited: dict[int, tuple[Any, float]] = {}
        self._remembered: dict[int, Any] = {}
        self._restorers: list[Callable[[], Any]] = [
            partial(random.setstate, random.getstate()),
            partial(np.random.set_state, np.random.get_state()),
        ]
        gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
        self.add([root, torch.default_generator, *gpus])

    def __enter__(self) -> Self:
        self._hooks = [
            register(self._on_call)
            for register in (register_module_forward_pre_hook, register_optimizer_step_pre_hook)
        ]
        return self

    def __exit__(self, *_: Any) -> None:
        for hook in self._hooks:
            hook.remove()
        self.restore()

    def restore(self) -> None:
        for restore in reversed(self._restorers):
            restore()

    def add(self, root: Any) -> None:
        """Remember all that ``root`` can reach, unless it is remembered already."""
        waiting = deque([(root, 0.0)])
        while waiting:
            item, hops = waiting.popleft()
            if _is_stateful(item):
                hops = 0
            if hops > _MOST_HOPS or hops >= self._visited.get(id(item), (None, math.inf))[1]:
                continue
            self._visited[id(item)] = item, hops
            if _is_stateful(item):
                self._remember_holder(item)
            elif isinstance(item, _GENERATORS) or _is_trained(item):
                self._remember(item, 0)
            hops += _CONTAINER_HOP if isinstance(item, dict | list | tuple | set) else 1
            waiting += ((part, hops) for part in referents(item))

    def _on_call(self, called: Any, *_: Any) -> None:
        if get_ident() == self._thread:
            self.add(called)

    def _remember_holder(self, holder: Any) -> None:
        # A lazy module keeps the shape that it takes, since it cannot be made lazy again.
        if not (isinstance(holder, torch.nn.Module) and any(map(is_lazy, holder.parameters()))):
            self._remember(vars(holder), _DEPTH)

    def _remember(self, item: Any, depth: int) -> None:
        if id(item) in self._remembered or (restore := _restorer(item)) is None:
            return
        self._remembered[id(item)] = item
        self._restorers.append(restore)
        if depth and isinstance(item, dict | list):
            for part in referents(item):
                self._remember(part, depth - 1)


def _restorer(item: Any) -> Callable[[], Any] | None:
    if isinstance(item, dict | set):
        return partial(_refill, item, dict(item) if isinstance(item, dict) else set(item))
    if isinstance(item, list):
        return partial(item.__setitem__, slice(None), list(item))
    if isinstance(item, torch.Generator):
        return partial(item.set_state, item.get_state())
    if isinstance(item, np.random.Generator):
        return _restorer(item.bit_generator)
    if isinstance(item, np.random.BitGenerator):
        return partial(setattr, item, "state", item.state)
    if isinstance(item, np.random.RandomState):
        return partial(item.set_state, item.get_state(legacy=False))
    if isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
        return partial(item.setstate, item.getstate())
    if isinstance(item, Tensor) and item.is_leaf and not is_lazy(item):
        if item.layout != torch.strided or item.is_meta:
            return None
        gradient = item.grad
        copies = item.detach().clone(), None if gradient is None else gradient.clone()
        return partial(_restore_tensor, item, gradient, *copies)
    return None


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    container.update(contents)


def _restore_tensor(
    tensor: Tensor, gradient: Tensor | None, values: Tensor, gradient_values: Tensor | None
) -> None:
    with torch.inference_mode(tensor.is_inference()):
        if (tensor.shape, tensor.dtype) != (values.shape, values.dtype):
            tensor.data = values
        elif not tensor.equal(values):
            tensor.data.copy_(values)
        if gradient is not None and gradient_values is not None:
            gradient.data.copy_(gradient_values)
        if tensor.grad is not gradient:
            tensor.grad = gradient


def _is_stateful(item: Any) -> bool:
    if isinstance(item, _STATEFUL):
        return True
    # PennyLane's optimisers have no common base class.
    modules = (str(kind.__module__) for kind in type(item).__mro__)
    return any(module.startswith("pennylane.optimize.") for module in modules)


def _is_trained(item: Any) -> bool:
    return isinstance(item, Tensor) and item.requires_grad
