"""A ``TorchLayer`` whose QNode runs on the backend of one of qgnn's layers."""

from copy import copy
from typing import Any

import pennylane as qml
import torch

from qgnn._pennylane.device import SIMULATOR_SETTINGS, QgnnQubit
from qgnn._support.random import draw_seed
from qgnn.backends._accounting import generator_of
from qgnn.nn._circuit.base import UserCircuit
from qgnn.sim._description.shift import MEASURED_METHODS

# These compute what the gates give and nothing else, so qgnn.qubit can take their place.
_PLAIN_SIMULATORS = "default.qubit", "default.mixed", "reference.qubit", "lightning."


def moved(qnode: Any, layer: UserCircuit, options: dict[str, Any]) -> tuple[qml.QNode, dict]:
    """Return a copy of the QNode that runs on the layer's backend, and the layer's ``options``.

    The QNode's backend, shots and shift rule become the layer's, unless the options give others.
    """
    if not isinstance(qnode, qml.QNode):
        raise TypeError(f"qnode is a {type(qnode).__name__}; pass qml.QNode(function, device).")
    device, options = _device_like(qnode.device), dict(options)
    device.has_global_seed &= "seed" not in options
    shots, method = qnode.shots, qnode.diff_method
    if isinstance(qnode.device, QgnnQubit):
        options = _inherited(qnode.device, options) | options
    elif "rng" in (settings := qnode.device.setup_execution_config().device_options):
        options.setdefault("seed", int(settings["rng"].integers(2**62)))
    if "shots" in options:
        shots = None
    elif shots and not shots.has_partitioned_shots and options.get("backend") is None:
        options["shots"], shots = shots.total_shots, None
    is_plain_rule = not qnode.gradient_kwargs and qnode.execute_kwargs["max_diff"] == 1
    if method in MEASURED_METHODS and is_plain_rule:
        options.setdefault("diff_method", method)
    device.layer, device.stated_backend = layer, options.get("backend")
    method = "best" if "diff_method" in options else method
    return qnode.update_shots(shots).update(device=device, diff_method=method), options


def torch_layer(qnode: qml.QNode, weight_shapes: dict, init_method: Any) -> Any:
    if isinstance(init_method, dict):
        # A parameter would share a given tensor's memory, and training would change both.
        pairs = init_method.items()
        init_method = {k: v.clone() if isinstance(v, torch.Tensor) else v for k, v in pairs}
    return qml.qnn.TorchLayer(_Stateless(qnode), weight_shapes, init_method)


class _Stateless:
    """Calls a copy of the QNode. A QNode keeps its last tape, which torch cannot deep-copy."""

    def __init__(self, qnode: qml.QNode) -> None:
        self._qnode, self.func, self.interface = qnode, qnode.func, qnode.interface

    def __call__(self, **arguments: Any) -> Any:
        return copy(self._qnode)(**arguments)


def _device_like(device: Any) -> QgnnQubit:
    if isinstance(device, QgnnQubit):
        return copy(device)
    is_changed = hasattr(device, "original_device") or getattr(device, "readout_err", None)
    if is_changed or not device.name.startswith(_PLAIN_SIMULATORS):
        raise ValueError(
            f"The QNode's device is {device!r}, which may do more than apply the gates, and the "
            'layer would leave that out. Make the QNode on qml.device("qgnn.qubit"), and give '
            "that or the layer a backend."
        )
    # Only a seed of "global" would draw from NumPy's generator.
    return QgnnQubit(device.wires, seed=None)


def _inherited(device: QgnnQubit, options: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that a qgnn device was given, unless the ``options`` replace them."""
    if device.stated_backend is not None and options.keys().isdisjoint(SIMULATOR_SETTINGS):
        return {"backend": device.stated_backend}
    if options.get("backend") is not None:
        return {}
    simulator = device.layer._default_simulator
    source = device.stated_backend or simulator
    settings = {name: getattr(source, name, None) for name in SIMULATOR_SETTINGS}
    # Two layers of one QNode must not get the same shots.
    settings["seed"] = draw_seed(generator_of(simulator))
    return {name: value for name, value in settings.items() if value is not None}
