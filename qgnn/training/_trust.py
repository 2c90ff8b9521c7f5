"""Decide what a checkpoint may have imported or called, without importing any of it.

The parser that builds a model takes for an import path not only a ``class_path``, but any text in
the place of a class or a function. It also reads text as YAML, and PyG's ``Sequential`` writes text
into code. So all text is checked, and whatever is more than plain words must be known to be safe.
"""

import importlib
import inspect
import re
import sys
from pydoc import locate
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch_geometric.transforms import BaseTransform

from qgnn._support.messages import Message
from qgnn.backends import Simulator

_PLAIN_WORDS = re.compile(r"[\w ,>+-]*|[-+]?\d*\.\d+(e[-+]?\d+)?")
_PACKAGES = "qgnn", "torch", "torch_geometric"
_KINDS = torch.nn.Module, Optimizer, LRScheduler, BaseTransform, Simulator
_HOMES = (
    "qgnn.",
    "torch.nn.modules.",
    "torch.optim.",
    "torch_geometric.nn.",
    "torch_geometric.transforms.",
)
# These download language models.
_DOWNLOADERS = "torch_geometric.nn.nlp."
_ACTIVATIONS = {name.lower() for name in torch.nn.modules.activation.__all__}


def check_trusted(value: Any) -> None:
    """Raise an error if ``value`` names anything but the building blocks of a model."""
    if isinstance(value, dict):
        if "class_path" in value and not _is_building_block(trusted_object(value["class_path"])):
            raise untrusted(value["class_path"])
        check_trusted([*value, *(item for key, item in value.items() if key != "class_path")])
    elif isinstance(value, list | tuple | set):
        for item in value:
            check_trusted(item)
    elif isinstance(value, str) and not _PLAIN_WORDS.fullmatch(value):
        found = trusted_object(value)
        if not (_is_building_block(found) or _is_activation(found)):
            raise untrusted(value)


def untrusted(name: Any) -> ValueError:
    return ValueError(
        Message(
            "The checkpoint names {!r}, which is not a layer of qgnn, torch or PyG. Importing it "
            "could run any code. If you trust the checkpoint, pass `allow_imports=True`.",
            name,
        )
    )


def trusted_object(path: Any) -> Any:
    """Return what ``path`` names within the trusted packages, or else None."""
    package, *names = str(path).split(".")
    if package not in _PACKAGES or not names:
        return None
    if package == "qgnn" and names[0] in ("baselines", "circuits", "transforms"):
        importlib.import_module(f"qgnn.{names[0]}")
    found: Any = sys.modules[package]
    for name in names:
        if not inspect.ismodule(found):
            return None
        # qgnn exports some names lazily. Another package's lazy imports are not started.
        is_ours = found.__name__.startswith("qgnn.")
        found = getattr(found, name, None) if is_ours else vars(found).get(name)
    return found


def imported(path: str) -> Any:
    """Return what ``path`` names, which must be trusted."""
    if (found := trusted_object(path) or locate(path)) is None:
        raise ModuleNotFoundError(
            f"{path} cannot be imported. If it is yours, put its folder on PYTHONPATH."
        )
    return found


def _is_building_block(found: Any) -> bool:
    if not (isinstance(found, type) and issubclass(found, _KINDS)):
        return False
    home = found.__module__
    return home.startswith(_HOMES) and not home.startswith(_DOWNLOADERS)


def _is_activation(found: Any) -> bool:
    return inspect.isroutine(found) and found.__name__.replace("_", "") in _ACTIVATIONS
