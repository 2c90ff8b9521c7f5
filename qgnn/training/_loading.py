"""Load a task from its checkpoint alone, by completing the arguments that Lightning gets."""

import inspect
import random
import re
import sys
from argparse import ArgumentError
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng

from qgnn._support.attached import start_run
from qgnn._support.warnings import warn
from qgnn.backends import Simulator
from qgnn.backends._holders import holders
from qgnn.backends._simulator import engines
from qgnn.training._checkpoint_files import (
    ENTRY,
    AtomicCheckpointIO,
    allowing_numpy_numbers,
    check_version,
)
from qgnn.training._data_arguments import FROM_DATA_KEY, completed, is_spec
from qgnn.training._trust import check_trusted, imported, trusted_object, untrusted

_INSTANTIATOR = "lightning.pytorch.cli.instantiate_module"
# Lightning merges these entries of a checkpoint into the constructor's arguments.
_ARGUMENT_KEYS = "hparams", "module_arguments", "hyper_parameters"
# The parser imports nothing for an argument of these types.
_TEXT_TYPES = str, str | None, Path, Path | None, "str", "str | None"


def load_task(
    cls: Any,
    inherited: Callable[..., Any],
    checkpoint_path: Any,
    map_location: Any = None,
    hparams_file: Any = None,
    strict: bool | None = None,
    weights_only: bool | None = None,
    *,
    allow_imports: bool = False,
    **given: Any,
) -> Any:
    """Do ``cls.load_from_checkpoint``, of which ``inherited`` is Lightning's."""
    if not isinstance(allow_imports, bool):
        raise TypeError(f"allow_imports is {allow_imports!r}; pass True or False.")
    # For an address on the web, Lightning's default is to unpickle anything.
    weights_only = weights_only is not False
    checkpoint = _read(checkpoint_path, weights_only)
    config = checkpoint[ENTRY].get("config") or {}
    stored = {k: v for key in _ARGUMENT_KEYS for k, v in checkpoint.get(key, {}).items()}
    added = _from_config(checkpoint, stored, given)
    specs = {name: value for name, value in added.items() if is_spec(value)}
    options = map_location, hparams_file, strict, weights_only
    if "_instantiator" in (arguments := stored | added):
        kept = {name: value for name, value in arguments.items() if name not in given}
        kind = _checked_class(cls, kept, allow_imports)
        if specs and kind is not cls and _first_parameter(cls) not in given:
            # Lightning would build cls, whose outputs need not be those of its subclass.
            return kind.load_from_checkpoint(
                checkpoint_path, *options, allow_imports=allow_imports, **given
            )
    with _seeded(config.get("seed_everything")) if specs else nullcontext():
        added |= {name: completed(name, spec, checkpoint) for name, spec in specs.items()}
        with _naming_what_is_lacking(cls, added | given), allowing_numpy_numbers():
            task = inherited(checkpoint_path, *options, **added | given)
    # A module that the caller has built keeps its backend.
    if specs and _first_parameter(cls) not in given:
        _assign_simulator(task, config.get("backend") or {}, config.get("seed_everything"))
    return task


def _read(source: Any, weights_only: bool) -> dict[str, Any]:
    if hasattr(source, "read"):
        start = source.tell()
        with allowing_numpy_numbers():
            checkpoint = torch.load(source, map_location="cpu", weights_only=weights_only)
        source.seek(start)
    else:
        checkpoint = AtomicCheckpointIO().load_checkpoint(source, weights_only=weights_only)
    check_version(checkpoint, "The checkpoint" if hasattr(source, "read") else str(source))
    return checkpoint


def _from_config(
    checkpoint: dict[str, Any], stored: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments that only the config has, if the caller has left out any module."""
    entry = checkpoint[ENTRY]
    model = (entry.get("config") or {}).get("model") or {}
    arguments = model.get("init_args", {}) | model.get("dict_kwargs", {})
    arguments |= {key: v for key, v in entry.get(FROM_DATA_KEY, {}).items() if "." not in key}
    added = {
        name: _without_devices(name, value)
        for name, value in arguments.items()
        if name not in given and (is_spec(value) or name not in stored)
    }
    if not any(map(is_spec, added.values())):
        return {}
    how = {"_instantiator": _INSTANTIATOR, "_class_path": model["class_path"]}
    return added | {key: stored.get(key, value) for key, value in how.items()}


def _checked_class(cls: type, arguments: dict[str, Any], allow_imports: bool) -> Any:
    """Check all that Lightning will hand to its parser, and return the task's stored class."""
    instantiator, path = arguments.pop("_instantiator", None), arguments.pop("_class_path", None)
    if instantiator not in (None, _INSTANTIATOR) and not allow_imports:
        raise untrusted(instantiator)
    kind: Any = cls
    if path is not None:
        module, _, name = str(path).rpartition(".")
        kind = trusted_object(path) or getattr(sys.modules.get(module), "__dict__", {}).get(name)
        is_subclass = isinstance(kind, type) and issubclass(kind, cls)
        if not (
            is_subclass or allow_imports or (trusted_object(path) and module == "qgnn.training")
        ):
            raise untrusted(path)
        kind = kind or imported(path)
        if not (isinstance(kind, type) and issubclass(kind, cls)):
            raise TypeError(
                f"The checkpoint holds a {name}, which is no {cls.__name__}. Load it with "
                f"{name}.load_from_checkpoint."
            )
    if not allow_imports:
        parameters = inspect.signature(kind).parameters
        texts = [name for name, each in parameters.items() if each.annotation in _TEXT_TYPES]
        check_trusted({name: value for name, value in arguments.items() if name not in texts})
    return kind


def _without_devices(name: Any, value: Any) -> Any:
    """Replace each backend that is no simulator, since even building one may connect to it."""
    if isinstance(value, list):
        return [_without_devices(name, item) for item in value]
    if not isinstance(value, dict):
        return value
    path = str(value.get("class_path", ""))
    is_backend = path.startswith("qgnn.backends.") or (name == "backend" and path)
    if is_backend and trusted_object(path) is not Simulator:
        _warn_of_a_device(path)
        return {"class_path": "qgnn.backends.Simulator"}
    return {key: _without_devices(key, item) for key, item in value.items()}


def _assign_simulator(task: torch.nn.Module, settings: dict[str, Any], seed: int | None) -> None:
    """Apply the config's ``backend`` as the commands do, as far as it needs no device."""
    start_run(task, seed)
    name = settings.get("class_path") or settings.get("name")
    shots, noise = settings.get("shots"), settings.get("noise")
    engine = Simulator.engine if name in (None, "simulator") else name
    simulator = None
    if engine not in engines.settings():
        _warn_of_a_device(name)
    elif name or shots or noise:
        simulator = Simulator(engine, shots, noise or None, seed)
    for part in holders(task):
        # Unless the config names a backend, a user's layer keeps the kind that it has made.
        if simulator is not None and (name or isinstance(part.backend, Simulator)):
            part.backend = simulator
        for key in ("diff_method", "per_node"):
            if settings.get(key) and hasattr(part, key):
                setattr(part, key, settings[key])


def _warn_of_a_device(name: Any) -> None:
    warn(
        f"The model was trained on {name}, and is loaded onto the exact simulator. To use that "
        "backend again, assign it to the model's quantum layers."
    )


@contextmanager
def _seeded(seed: Any) -> Iterator[None]:
    """Build with the run's seed, since a random circuit is not among the weights."""
    with isolate_rng(include_cuda=False):
        if isinstance(seed, int):
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed)
            random.seed(seed)
        yield


def _first_parameter(cls: type) -> str:
    return next(iter(inspect.signature(cls).parameters), "")


@contextmanager
def _naming_what_is_lacking(cls: type, arguments: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except (TypeError, ArgumentError) as error:
        module = _first_parameter(cls)
        if module in arguments or not re.search(rf"required.*\b{module}\b", str(error)):
            raise
        raise TypeError(
            f"The checkpoint does not hold the {module} itself, but only its weights. Build it "
            f"as in training, and pass it as {module}=..."
        ) from error
