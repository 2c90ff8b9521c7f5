"""The arguments that the command line gives a model from its data: widths, a graph or points.

A config leaves them out, so a checkpoint stores them beside it. For an earlier release's checkpoint
they come from its record, or else from the shapes of its weights, or else from the data itself.
"""

import inspect
from collections import Counter
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch.cli import instantiate_module
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data

from qgnn._support.warnings import ignoring
from qgnn.data._module import DataModule
from qgnn.training._checkpoint_files import ENTRY
from qgnn.training._trust import imported, trusted_object

FROM_DATA_KEY = "from_data"
# Each argument, with the attribute of a DataModule that supplies it.
_WIDTHS = {
    "in_channels": "num_features",
    "out_channels": "num_outputs",
    "edge_dim": "num_edge_features",
}
_HELD_DATA = {"graph": "data", "matrix": "data", "points": "data.x"}
_SUPPLIED = {"network": _WIDTHS, "solver": _HELD_DATA, "embedding": _HELD_DATA}
# A width of 5 and one of 6 need the same number of qubits, so only exact sizes tell them apart.
_PROBE = 5

Spec = dict[str, Any]
Shapes = dict[str, tuple[int, ...]]


def storable_arguments(model: Spec, linked: dict[str, Any]) -> dict[str, Any]:
    """Return those of the ``linked`` values that the model takes, as tensors and plain values."""
    stored: dict[str, Any] = {}
    for target, value in linked.items():
        part, _, name = target.rpartition(".")
        spec = model.get("init_args", {}).get(part)
        if part and not (is_spec(spec) and name in _parameters(spec)):
            continue
        if not isinstance(value, Data):
            stored[target] = value
        elif spec["class_path"].startswith("qgnn.") and value.edge_index is not None:
            # qgnn's solvers read no more of a graph than this.
            keys = "edge_index", "edge_weight", "num_nodes"
            stored[target] = {key: getattr(value, key) for key in keys}
    return {key: value for key, value in stored.items() if isinstance(value, int | dict | Tensor)}


def is_spec(value: Any) -> bool:
    return isinstance(value, dict) and "class_path" in value


def completed(part: str, spec: Spec, checkpoint: dict[str, Any]) -> Spec:
    """Return the ``spec`` of the task's argument ``part``, with all that the data supplied."""
    entry, values = checkpoint[ENTRY], {}
    for target, value in entry.get(FROM_DATA_KEY, {}).items():
        if target.startswith(f"{part}."):
            values[target.partition(".")[2]] = Data(**value) if isinstance(value, dict) else value
    spec = _with(spec, values)
    recorded = _recorded_widths(entry.get("trained_on") or {})
    spec = _with(spec, {name: recorded[name] for name in _missing(part, spec) if name in recorded})
    if (missing := _missing(part, spec)) and part == "network":
        spec = _with(spec, _widths_of_weights(spec, missing, _stored_shapes(checkpoint, part)))
    if missing := _missing(part, spec):
        data = _training_data(entry["config"], part)
        spec = _with(spec, {name: attrgetter(_SUPPLIED[part][name])(data) for name in missing})
    return spec


def _with(spec: Spec, values: dict[str, Any]) -> Spec:
    return spec | {"init_args": spec.get("init_args", {}) | values}


def _parameters(spec: Spec) -> dict[str, inspect.Parameter]:
    """Return the class's parameters, with those of the bases that its ``**kwargs`` reach."""
    kind = imported(spec["class_path"])
    found: dict[str, inspect.Parameter] = {}
    for base in getattr(kind, "__mro__", [kind]):
        parameters = inspect.signature(base).parameters
        found = {**parameters, **found}
        if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
            break
    return found


def _missing(part: str, spec: Spec) -> list[str]:
    parameters = _parameters(spec)
    given = {*spec.get("init_args", {}), *spec.get("dict_kwargs", {})}
    if "edge_dim" in parameters and parameters["edge_dim"].default is not inspect.Parameter.empty:
        given.add("edge_dim")
    return [name for name in _SUPPLIED.get(part, ()) if name in parameters and name not in given]


def _recorded_widths(record: dict[str, Any]) -> dict[str, int]:
    columns = {"in_channels": record.get("features"), "edge_dim": record.get("edge_features")}
    widths = {name: len(names) for name, names in columns.items() if names is not None}
    return widths | ({"out_channels": record["outputs"]} if "outputs" in record else {})


def _stored_shapes(checkpoint: dict[str, Any], part: str) -> Shapes:
    return {
        key.partition(".")[2]: tuple(value.shape)
        for key, value in checkpoint["state_dict"].items()
        if key.startswith(f"{part}.") and isinstance(value, Tensor)
    }


def _widths_of_weights(spec: Spec, names: list[str], stored: Shapes) -> dict[str, int]:
    """Return the only widths that give the network the ``stored`` shapes, or else none."""

    def shapes_at(widths: dict[str, int]) -> Shapes:
        arguments = _with(spec, widths)["init_args"] | spec.get("dict_kwargs", {})
        try:
            with ignoring(".*"):
                network = instantiate_module(
                    torch.nn.Module, {"_class_path": spec["class_path"], **arguments}
                )
        except Exception:
            # A constructor may refuse a width in any way.
            return {}
        tensors = network.state_dict().items()
        return {
            key: tuple(v.shape) for key, v in tensors if isinstance(v, Tensor) and not is_lazy(v)
        }

    def fits(widths: dict[str, int]) -> bool:
        shapes = shapes_at(widths)
        return bool(shapes) and shapes.items() <= stored.items()

    widths = _extrapolated(shapes_at, names, stored)
    others = (widths | {name: widths[name] + step} for name in widths for step in (-1, 1))
    return widths if widths and fits(widths) and not any(map(fits, others)) else {}


def _extrapolated(
    shapes_at: Callable[[dict[str, int]], Shapes], names: list[str], stored: Shapes
) -> dict[str, int]:
    """See how each size grows with each width, and solve for the stored size."""
    probes, widths = dict.fromkeys(names, _PROBE), {}
    base = shapes_at(probes)
    for name in names:
        wider = shapes_at(probes | {name: _PROBE + 1})
        votes = Counter(
            _PROBE + (wanted - size) // (grown - size)
            for key in base
            if key in wider and key in stored
            for size, grown, wanted in zip(base[key], wider[key], stored[key], strict=False)
            if grown != size
        )
        if not votes:
            return {}
        widths[name] = votes.most_common(1)[0][0]
    return widths


def _training_data(config: dict[str, Any], part: str) -> DataModule:
    """Read the data as in training, but only through one of qgnn's own DataModules."""
    spec = config.get("data") or {}
    kind = trusted_object(spec.get("class_path"))
    remedy = f"Build the {part} as in training, and pass it as {part}=..."
    lacks = f"This checkpoint does not hold all that its {part} took from the data"
    if not (isinstance(kind, type) and issubclass(kind, DataModule)):
        raise TypeError(f"{lacks}. {remedy}")
    try:
        # With download=True, a name from the checkpoint would be sent to a server.
        return kind(**{k: v for k, v in spec.get("init_args", {}).items() if k != "download"})
    except (OSError, ValueError) as error:
        raise TypeError(f"{lacks}, which cannot be read: {error} {remedy}") from error
