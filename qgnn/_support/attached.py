"""Find the layers that a model uses without having them as submodules.

A PennyLane device keeps its backend in a layer of its own. A model reaches that device through a
QNode, which may be an attribute, or a global that one of the model's methods names.
"""

import sys
from collections import deque
from collections.abc import Iterator
from numbers import Number
from types import ModuleType
from typing import Any

from torch import Tensor
from torch.nn import Module

from qgnn._support.random import seed_of_part
from qgnn._support.references import names_in, referents
from qgnn._support.warnings import warn

# The code of these packages calls no QNode of the user's, except through an attribute.
_LIBRARIES = {"builtins", "lightning", "qgnn", "torch", "torch_geometric", "torchmetrics"}
_LIBRARIES |= {"abc", "numpy", "pennylane", "torchquantum", "typing"}
_DEAD_ENDS = Module, ModuleType, type, Tensor, Number, str
_OF_EVERY_MODULE = set(vars(Module()))
# A method calls a function, which calls another, which picks a QNode from a list.
_MOST_HOPS = 4
# The search runs in every training step, so it must not walk through a model's data.
_MOST_ITEMS, _MOST_VISITS = 256, 1000


class HasLayer:
    """Marks a class whose ``layer`` holds its backend."""

    layer: Module

    def start_run(self, seed: int | None) -> None:
        """Forget the backend that an earlier model was assigned, and what that model spent."""
        raise NotImplementedError


def attached_to(module: Module) -> list[Module]:
    """Return the layers of qgnn's devices that ``module`` itself refers to."""
    layers = (each.layer for each in _devices_of(module) if isinstance(each, HasLayer))
    return [layer for layer in dict.fromkeys(layers) if layer is not module]


def start_run(model: Module, seed: int | None) -> None:
    """Call this for each model that is built from a config. A global device outlives its models."""
    devices = (each for part in model.modules() for each in _devices_of(part))
    ours = {id(each): each for each in devices if isinstance(each, HasLayer)}
    for number, device in enumerate(ours.values(), 1):
        device.start_run(seed_of_part(seed, number))


def other_devices(model: Module) -> list[str]:
    """Return the names of the other PennyLane devices on which the model runs QNodes."""
    devices = (each for part in model.modules() for each in _devices_of(part))
    return sorted({each.name for each in devices if not isinstance(each, HasLayer)})


def warn_of_other_devices(model: Module) -> None:
    if names := other_devices(model):
        warn(
            f"The model runs a QNode on {' and '.join(names)}, which no backend, angle_lr, monitor "
            'or cost report of qgnn reaches. Make its device qml.device("qgnn.qubit").'
        )


def is_qnode(item: Any) -> bool:
    """It does not import PennyLane. Without that import, there is no QNode."""
    return isinstance(item, getattr(sys.modules.get("pennylane"), "QNode", ()))


def is_torch_layer(module: Module) -> bool:
    """Whether the module is one of PennyLane's ``TorchLayer``, on one of qgnn's devices."""
    return "qnode_weights" in vars(module) and bool(attached_to(module))


def children_of(module: Module) -> list[Module]:
    """Return ``module.children()``, and then the layers that are attached to the module."""
    return [*module.children(), *attached_to(module)]


def named_parts(model: Module) -> dict[Module, str]:
    """Return ``model.named_modules()``, with each attached layer under its first user's name."""
    names = {part: name for name, part in model.named_modules()}
    for part, name in list(names.items()):
        for layer in attached_to(part):
            names.setdefault(layer, name)
    return names


def _devices_of(module: Module) -> Iterator[Any]:
    """Search outwards from the module's attributes and methods."""
    if "pennylane" not in sys.modules:
        return
    roots = [value for name, value in vars(module).items() if name not in _OF_EVERY_MODULE]
    for kind in filter(_is_users, type(module).__mro__):
        # What the constructor uses is no longer the model's, unless it has become an attribute.
        roots += [value for name, value in vars(kind).items() if name != "__init__"]
    waiting, seen = deque((root, 0) for root in roots), set[int]()
    while waiting and len(seen) < _MOST_VISITS:
        item, hops = waiting.popleft()
        is_new = id(item) not in seen
        seen.add(id(item))
        if not is_new or isinstance(item, _DEAD_ENDS):
            continue
        if isinstance(item, HasLayer):
            yield item
        elif is_qnode(item):
            yield item.device
        elif hops < _MOST_HOPS:
            waiting += ((each, hops + 1) for each in _followed(item))


def _followed(item: Any) -> list[Any]:
    if isinstance(item, dict | list | tuple | set):
        return referents(item) if len(item) <= _MOST_ITEMS else []
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if not callable(item):
        return referents(item) if _is_users(type(item)) else []
    found = referents(item)
    if (code := getattr(item, "__code__", None)) is None:
        return found
    if not _is_users(item):
        return list(getattr(item, "__dict__", {}).values())
    # A function may name a QNode of another file, as in `circuits.qnode(x)`.
    files = [each for each in found if isinstance(each, ModuleType) and _is_users(each)]
    return found + [vars(file).get(name) for file in files for name in names_in(code)]


def _is_users(item: Any) -> bool:
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", "")
    return str(name).partition(".")[0] not in _LIBRARIES
